#include "app/tools/who/log_reader.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <cstring>
#include <nlohmann/json.hpp>

#include "app/daemon/log/json.h"
#include "app/daemon/log/range_run.h"
#include "app/support/units.h"
#include "app/tools/capture/byte_stream.h"
#include "config/text.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

constexpr size_t kChunk = 64 << 10;      // what is longer than this without a newline is no event
constexpr size_t kLongestEvent = 4096;   // the box writes none that a pipe could not take whole
constexpr size_t kMostBoxesInFile = 64;  // only to bound memory
constexpr std::string_view kEventStart = R"({"time")";

size_t find_in(std::string_view text, std::string_view wanted) {
  const void* found = memmem(text.data(), text.size(), wanted.data(), wanted.size());
  return found == nullptr ? text.npos : static_cast<const char*>(found) - text.data();
}

// The text of a member's value, without parsing the line; empty if it is absent or cut off. `key`
// has its quotes, so it matches inside no string. This sorts out the lines that matter, since
// parsing them all would be many times slower.
std::string_view glance(std::string_view line, std::string_view key) {
  const size_t at = find_in(line, key);
  if (at == line.npos) return {};
  size_t first = at + key.size();
  while (first < line.size() && (line[first] == ':' || line[first] == ' ')) ++first;
  if (first == line.size()) return {};
  const bool is_string = line[first] == '"';
  const size_t end = is_string ? line.find('"', ++first) : line.find_first_of(",} ", first);
  return end == line.npos ? std::string_view() : line.substr(first, end - first);
}

std::optional<uint16_t> glance_at_port(std::string_view line, std::string_view key) {
  const std::string_view text = glance(line, key);
  uint16_t port = 0;
  if (std::from_chars(text.begin(), text.end(), port).ec != std::errc()) return {};
  return port;
}

// The box writes `node` right after `event`, so only another writer's line need be searched.
Node glance_at_node(std::string_view line, std::string_view event) {
  const size_t after = event.empty() ? 0 : event.end() - line.begin();
  const bool is_as_written =
      line.starts_with(kEventStart) && line.substr(after).starts_with(R"(",")");
  if (is_as_written && !line.substr(after + 2).starts_with(R"("node":)")) return kNoNode;
  const uint16_t node = glance_at_port(line, R"("node":)").value_or(kNoNode);
  return node <= kMostNodes ? node : kNoNode;
}

// One parsed line. Each accessor throws ValueError if the member is not what it should be.
class Members {
 public:
  explicit Members(std::string_view line) : json_(nlohmann::json::parse(line, nullptr, false)) {}

  bool has(const char* key) const { return json_.contains(key) && !json_[key].is_null(); }

  bool flag(const char* key) const { return at(key, Type::boolean).get<bool>(); }
  std::string text(const char* key) const { return at(key, Type::string).get<std::string>(); }
  Time time(const char* key) const { return parse_time_span(text(key)).first; }
  uint16_t port(const char* key) const { return number(key, {0, UINT16_MAX}); }

  uint64_t number(const char* key, Range<uint64_t> allowed = {0, UINT64_MAX}) const {
    const auto value = at(key, Type::number_unsigned).get<uint64_t>();
    if (!allowed.contains(value)) throw ValueError(key);
    return value;
  }

  Node peer() const { return has("peer") ? number("peer", {1, kMostNodes}) : kNoNode; }

  std::string subscriber() const {
    const std::string written = text("inside_address");
    return written.find('/') == written.npos ? to_string(parse_address(written))
                                             : to_string(parse_prefix(written));
  }

 private:
  using Type = nlohmann::json::value_t;

  const nlohmann::json& at(const char* key, Type type) const {
    if (!json_.contains(key) || json_[key].type() != type) throw ValueError(key);
    return json_[key];
  }

  nlohmann::json json_;
};

class LogReader {
 public:
  LogReader(const std::string& name, Evidence& evidence)
      : evidence_(evidence),
        question_(evidence.question),
        address_(to_string(question_.external.address)),
        name_(escaped(name)) {}

  void read(File input) {
    ByteStream stream(std::move(input));
    try {
      const bool is_empty = stream.at_end();
      while (!stream.at_end()) stream.take(take_lines(stream.peek(kChunk)));
      if (!is_empty && !has_events_) complain("holds no events, as plain or gzipped JSON lines");
    } catch (const CaptureCutOff&) {
      give_up("its gzip data ends too soon");
    } catch (const BadCapture& fault) {
      give_up(fault.what());
    }
    if (sources_.empty()) switch_to(kNoNode);
    for (auto& [node, source] : sources_) close_stretch(source);
  }

 private:
  // How far the lines of one node have been read.
  struct Source {
    FileId id = 0;
    std::optional<Stretch> stretch;
    uint64_t parts_without_port = 0;  // of the statement of ranges that is being read
  };

  void switch_to(Node node) {
    const auto [entry, is_new] = sources_.try_emplace(node);
    source_ = &entry->second;
    if (!is_new) return;
    source_->id = evidence_.files.size();
    evidence_.files.push_back({.name = name_, .node = node});
  }

  LogFile& file() { return evidence_.files[source_->id]; }

  void complain(std::string_view what) {
    evidence_.complaints.push_back(fmt::format("{} {}.", name_, what));
  }

  void give_up(std::string_view cause) {
    complain(fmt::format("cannot be read to its end: {}", cause));
    for (auto& [node, source] : sources_) {
      if (source.stretch) source.stretch->is_cut_off = true;
    }
  }

  // Returns how many bytes it has dealt with.
  size_t take_lines(ConstBytes bytes) {
    std::string_view text(reinterpret_cast<const char*>(bytes.data()), bytes.size());
    if (const size_t end = text.rfind('\n'); end != text.npos) text = text.substr(0, end + 1);
    for (size_t first = 0; first < text.size();) {
      const size_t end = std::min(text.find('\n', first), text.size());
      take_line(text.substr(first, end - first));
      first = end + 1;
    }
    return text.size();
  }

  // A whole event may follow half of another on one line.
  void take_line(std::string_view line) {
    for (size_t first = line.find('{'); first != line.npos;) {
      line.remove_prefix(first);
      first = line.find('{', 1);
      while (first != line.npos && !line.substr(first).starts_with(kEventStart)) {
        first = line.find('{', first + 1);
      }
      take_object(line.substr(0, first));
    }
  }

  void take_object(std::string_view text) {
    const std::optional<Time> time = parse_time(glance(text, R"("time")"));
    const std::string_view event = glance(text, R"("event")");
    const bool is_whole = text[text.find_last_not_of(" \t\r")] == '}';
    const Node node = glance_at_node(text, event);
    if (!time || !is_whole || text.size() > kLongestEvent) {
      if (kEventStart.starts_with(text.substr(0, kEventStart.size())))
        note_damage(text, time, node);
      return;
    }
    try {
      if (!is_of_a_box(event, text)) return;
      switch_to(node);
      take_event(event, *time, text);
      extend_stretch(*time);
    } catch (const ValueError&) {
      note_damage(text, time, node);
    }
  }

  // False for a line that some other program wrote.
  static bool is_of_a_box(std::string_view event, std::string_view text) {
    constexpr std::array kOfWorkers{"mapping_start", "mapping_end", "block_start",
                                    "block_held",    "block_end",   "rule_match"};
    return std::ranges::find(kOfWorkers, event) != kOfWorkers.end() ||
           !glance(text, R"("box")").empty();
  }

  void take_event(std::string_view event, Time time, std::string_view text) {
    if (event == "mapping_start" || event == "mapping_end") {
      if (has_address(text) && may_be_within(text, R"("external_port")", R"("external_port")")) {
        take_mapping(Members(text), time, event == "mapping_end" ? Step::end : Step::start);
      }
    } else if (event == "block_start" || event == "block_held" || event == "block_end") {
      if (has_address(text) && may_be_within(text, R"("first_port")", R"("last_port")")) {
        const Step later = event == "block_end" ? Step::end : Step::held;
        take_block(Members(text), time, event == "block_start" ? Step::start : later);
      }
    } else if (event != "rule_match") {
      take_box_event(event, time, Members(text));
    }
  }

  bool has_address(std::string_view text) {
    const std::string_view address = glance(text, R"("external_address")");
    if (address.empty()) throw ValueError("external_address");
    file().mentions_address |= address == address_;
    return address == address_;
  }

  bool may_be_within(std::string_view text, std::string_view first, std::string_view last) const {
    const uint16_t port = question_.external.port;
    return glance_at_port(text, first).value_or(port) <= port &&
           port <= glance_at_port(text, last).value_or(port);
  }

  void take_mapping(const Members& line, Time time, Step step) {
    Protocol protocol = parse_protocol_name(line.text("protocol"));
    if (protocol == Protocol::icmpv6) protocol = Protocol::icmp;
    const uint16_t port = line.port("external_port");
    Holder holder{
        line.subscriber(), Basis::mapping, protocol, {port, port}, line.port("inside_port")};
    if (line.has("remote_address")) holder.remote = parse_address(line.text("remote_address"));
    if (question_.protocol && question_.protocol != protocol) return;
    if (question_.remote && holder.remote && question_.remote != holder.remote) return;
    add({source_->id, time, step, std::move(holder), {}, line.peer()});
  }

  void take_block(const Members& line, Time time, Step step) {
    if (question_.protocol && is_portless(*question_.protocol)) return;
    const PortRange ports{line.port("first_port"), line.port("last_port")};
    PortEvent event{source_->id, time,       step, {line.subscriber(), Basis::block, {}, ports},
                    {},          line.peer()};
    if (line.has("since")) event.since = std::min(line.time("since"), time);
    add(std::move(event));
  }

  void add(PortEvent event) {
    const Time time = event.time;
    auto& track =
        evidence_.events.try_emplace(event.holder.protocol, question_.time.first).first->second;
    track.add(time, std::move(event));
  }

  void take_box_event(std::string_view event, Time time, const Members& line) {
    if (file().boxes.size() < kMostBoxesInFile) file().boxes.insert(line.text("box"));
    if (event == "box_start") {
      open_stretch(time, line.flag("restored") ? Opening::warm_start : Opening::cold_start);
      if (!line.flag("deterministic")) evidence_.statements.add(time, {source_->id, time, time});
    } else if (event == "log_opened" && line.has("previous")) {
      open_stretch(time, Opening::new_file, line.time("previous"));
    } else if (event == "log_opened") {
      open_stretch(time, Opening::after_pause);
    } else if (event == "box_stop") {
      extend_stretch(time);
      source_->stretch->stop = {time, line.flag("saved")};
    } else if (event == "events_lost") {
      take_loss(line);
    } else if (event == "clock_step") {
      take_clock_step(line.time("from"), time);
    } else if (event == "deterministic") {
      take_ranges(line, time);
    }
  }

  void take_loss(const Members& line) {
    const TimeSpan span{line.time("first"), line.time("last")};
    add_gap(
        span, Gap::Kind::loss,
        fmt::format("The log has a gap: {} lost {} between {} and {}.",
                    lower_case(as_subject(file().node)), count_of(line.number("count"), "event"),
                    to_utc_text(span.first), to_utc_text(span.last)));
  }

  void take_clock_step(Time from, Time to) {
    const std::string text =
        fmt::format("{}'s clock was set from {} to {}.", as_subject(file().node), to_utc_text(from),
                    to_utc_text(to));
    // A box without a clock of its own leaps from 1970, which says nothing of the years between.
    const Time earliest = std::max(std::min(from, to), to - std::chrono::days(1));
    add_gap({earliest, std::max(from, to)}, Gap::Kind::remark, text);
    if (to < from) add_gap({to, from}, Gap::Kind::loss, text);  // the order of events is lost
  }

  // That the port is in no range is known only once every part has been read.
  void take_ranges(const Members& line, Time time) {
    RangeStatement statement{source_->id, time, std::min(line.time("since"), time)};
    const uint64_t parts = line.number("parts");
    if (parts == 0) return evidence_.statements.add(time, std::move(statement));

    const uint64_t part = line.number("part");
    const RangeRun run{
        .first_host = parse_ipv4(line.text("first_host")),
        .last_host = parse_ipv4(line.text("last_host")),
        .external = parse_ipv4(line.text("external_address")),
        .first_port = line.port("first_port"),
        .ports_per_host = static_cast<uint32_t>(line.number("ports_per_host", kCounts)),
        .hosts_per_address = static_cast<uint32_t>(line.number("hosts_per_address", kCounts)),
        .skip = line.port("skip")};
    if (part == 1) source_->parts_without_port = 0;
    if (const auto owner = run.owner_of(question_.external.address.v4(), question_.external.port)) {
      statement.holder = {to_string(owner->host), Basis::deterministic, {}, owner->ports};
      file().mentions_address = true;
    } else if (part == source_->parts_without_port + 1) {
      source_->parts_without_port = part;
    }
    if (statement.holder || source_->parts_without_port == parts) {
      evidence_.statements.add(time, std::move(statement));
    }
  }

  void note_damage(std::string_view text, std::optional<Time> time, Node node) {
    const std::string_view address = glance(text, R"("external_address")");
    if (address != address_ && Address::parse(address)) return;
    if (glance(text, R"("event")") == "rule_match" || (!time && !has_events_)) return;
    if (node != kNoNode || sources_.empty()) switch_to(node);
    // A line that is torn before its `node` may be any box's.
    for (auto& [number, source] : sources_) {
      if ((node != kNoNode && node != number) || (!time && !source.stretch)) continue;
      source_ = &source;
      const Time when = time ? *time : source.stretch->span.last;
      add_gap({when, when}, Gap::Kind::silence,
              fmt::format("{} has a torn line at about {}.", name_, to_utc_text(when)));
    }
  }

  void add_gap(const TimeSpan& span, Gap::Kind kind, std::string text) {
    auto& gaps = kind == Gap::Kind::loss ? evidence_.losses : evidence_.lesser_gaps;
    const Time nearest = std::max(span.first, std::min(span.last, question_.time.first));
    gaps.add(nearest, {source_->id, span, kind, std::move(text)});
  }

  void open_stretch(Time time, Opening opening, Time previous = {}) {
    if (!source_->stretch) file().first_time = time;
    has_events_ = true;
    close_stretch(*source_);
    source_->stretch = {source_->id, {time, time}, opening, previous};
  }

  void extend_stretch(Time time) {
    if (!source_->stretch) open_stretch(time, Opening::none);
    TimeSpan& span = source_->stretch->span;
    if (source_->stretch->opening == Opening::none) span.first = std::min(span.first, time);
    span.last = std::max(span.last, time);
  }

  void close_stretch(const Source& source) {
    if (source.stretch) evidence_.stretches.add(source.stretch->span.first, *source.stretch);
  }

  static constexpr Range<uint64_t> kCounts{1, UINT16_MAX + 1};

  Evidence& evidence_;
  const Question& question_;
  std::string address_;
  std::string name_;
  std::map<Node, Source> sources_;
  Source* source_ = nullptr;  // of the line that is being read
  bool has_events_ = false;
};

}  // namespace

void read_log(File file, const std::string& name, Evidence& evidence) {
  LogReader(name, evidence).read(std::move(file));
}

std::vector<std::filesystem::path> rotations_of(const std::filesystem::path& log) {
  std::vector<std::filesystem::path> files;
  const std::string own_name = log.filename();
  std::error_code ignored;  // a folder that cannot be listed may still let the log be opened
  if (is_regular_file(log, ignored) || ignored == std::errc::permission_denied)
    files.push_back(log);
  for (const auto& entry : std::filesystem::directory_iterator(log.parent_path(), ignored)) {
    const std::string name = entry.path().filename();
    // The log's own name may end in digits, so only what follows it is looked at.
    if (name != own_name && name.starts_with(own_name) &&
        RotatedName("log" + name.substr(own_name.size())).stem == "log" &&
        entry.is_regular_file(ignored)) {
      files.push_back(entry.path());
    }
  }
  std::ranges::sort(files);
  return files;
}

}  // namespace cuckoowall
