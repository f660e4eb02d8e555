// `cuckoowall who`: who held a public port.

#include "app/tools/who/command.h"

#include <fcntl.h>
#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <span>

#include "app/daemon/log/json.h"
#include "app/support/rules.h"
#include "app/support/units.h"
#include "app/tools/who/answer.h"
#include "app/tools/who/log_reader.h"
#include "config/port_plan.h"
#include "config/text.h"
#include "config/values.h"

namespace cuckoowall {
namespace {

using Json = nlohmann::ordered_json;

constexpr size_t kMostCandidatesShown = 20;

std::string_view name_of(Basis basis) {
  constexpr std::array kNames{"mapping", "block", "deterministic", "forward", "static"};
  return kNames[static_cast<size_t>(basis)];
}

std::string_view name_of(Candidate::Standing standing) {
  constexpr std::array kNames{"holds", "possible", "near"};
  return kNames[static_cast<size_t>(standing)];
}

std::string describe(const Candidate& candidate) {
  const Holder& holder = candidate.holder;
  std::string text =
      fmt::format("Candidate {}: {}{}", holder.subscriber,
                  holder.protocol ? to_string(*holder.protocol) + ' ' : "", name_of(holder.basis));
  if (holder.remote) {
    text += " to " + to_string(*holder.remote);
  } else if (holder.inside_port) {
    text += fmt::format(" of inside port {}", *holder.inside_port);
  } else if (holder.basis != Basis::static_nat) {
    text += fmt::format(", ports {}", format_range(holder.ports));
  }
  if (candidate.start) text += ", from " + to_utc_text(*candidate.start);
  if (candidate.end) text += ", until " + to_utc_text(*candidate.end);
  return text;
}

void print_text(const Answer& answer) {
  fmt::print("{}\n", answer.subscriber.value_or("unknown"));
  if (answer.doubts.empty()) return;
  for (const std::string& doubt : answer.doubts) fmt::print("{}\n", doubt);
  const size_t shown = std::min(answer.candidates.size(), kMostCandidatesShown);
  for (const Candidate& candidate : std::span(answer.candidates).first(shown)) {
    fmt::print("{}\n", describe(candidate));
  }
  if (shown == answer.candidates.size()) return;
  fmt::print("--json lists {}.\n", count_of(answer.candidates.size() - shown, "more candidate"));
}

template <class Value>
Json or_null(const std::optional<Value>& value) {
  if (!value) return nullptr;
  if constexpr (std::is_same_v<Value, Time>) {
    return to_utc_text(*value);
  } else if constexpr (std::is_same_v<Value, Protocol> || std::is_same_v<Value, Address>) {
    return to_string(*value);
  } else {
    return *value;
  }
}

void print_json(const Question& question, const Answer& answer) {
  Json candidates = Json::array();
  for (const Candidate& candidate : answer.candidates) {
    const Holder& holder = candidate.holder;
    candidates.push_back({{"inside_address", holder.subscriber},
                          {"standing", name_of(candidate.standing)},
                          {"basis", name_of(holder.basis)},
                          {"protocol", or_null(holder.protocol)},
                          {"inside_port", or_null(holder.inside_port)},
                          {"remote_address", or_null(holder.remote)},
                          {"first_port", holder.ports.first},
                          {"last_port", holder.ports.last},
                          {"start", or_null(candidate.start)},
                          {"end", or_null(candidate.end)}});
  }
  const Json json{{"inside_address", or_null(answer.subscriber)},
                  {"external_address", to_string(question.external.address)},
                  {"external_port", question.external.port},
                  {"protocol", or_null(question.protocol)},
                  {"from", to_utc_text(question.time.first)},
                  {"to", to_utc_text(question.time.last)},
                  {"doubts", answer.doubts},
                  {"candidates", candidates}};
  fmt::print("{}\n", json.dump(2, ' ', false, Json::error_handler_t::replace));
}

void print_table(const Config& config) {
  fmt::print("inside_address,external_address,first_port,last_port\n");
  uint64_t rows = 0;
  for (const AddressPool& pool : config.nat ? config.nat->pools : std::vector<AddressPool>()) {
    const PortPlan plan(pool);
    for (uint32_t number = 0; number < plan.host_count(); ++number, ++rows) {
      const Ipv4 host = plan.nth_host(number);
      const PortPlan::Place place = *plan.place_of(host);
      const PortRange ports = plan.shape().range(place.range);
      fmt::print("{},{},{},{}\n", to_string(host),
                 to_string(config.nat->pool[pool.first + place.address]), ports.first, ports.last);
    }
  }
  if (rows == 0) warn("the rule file has no `deterministic` hosts");
}

// Gives a ValueError the name of the argument that it is about.
template <class Parse>
auto parse_argument(std::string_view name, const std::string& text, Parse parse) {
  try {
    return parse(text);
  } catch (const ValueError& error) {
    throw Error::bad_input(fmt::format("{}: {}", name, error.what()));
  }
}

// Port 0 is an ICMP identifier like any other, and the port of protocols that have none.
Endpoint parse_public_port(std::string_view text, std::optional<Protocol> protocol) {
  text = trimmed(text);
  if (std::ranges::count(text, ':') > 1)
    throw ValueError(text, "is not IPv4, so it was not translated");
  const size_t colon = text.find(':');
  const Ipv4 address = parse_ipv4(text.substr(0, colon));
  if (protocol && is_portless(*protocol)) return {address, 0};
  if (colon == text.npos)
    throw ValueError(text, "has no port, and many hosts may share an address");
  return {address, static_cast<uint16_t>(parse_number(text.substr(colon + 1), {0, UINT16_MAX}))};
}

File open_log(const std::string& name) {
  return File(name == "-" ? dup(STDIN_FILENO) : open(name.c_str(), O_RDONLY | O_CLOEXEC));
}

class WhoCommand final : public Command {
 public:
  const char* name() const override { return "who"; }
  const char* summary() const override { return "Find who held a public address and port"; }

  void declare(Arguments& arguments) override {
    arguments.positional("RULES", rules_, "The rule file");
    arguments.positional("ADDRESS:PORT", external_, "The public address and port");
    arguments.text("--at", "TIME", at_, "With its zone, as in 2026-12-20T07:33:35Z (default: now)");
    arguments.texts(
        "--log", "FILE", logs_,
        "Logs in any order, gzipped or not (default: the rule file's, and its rotations)");
    arguments.text("--protocol", "NAME", protocol_, "Only this protocol (default: any)");
    arguments.text("--remote", "ADDRESS", remote_, "The remote host, for GRE, ESP and 6in4");
    arguments.flag("--json", json_, "Print JSON");
    arguments.flag("--table", table_, "Print the deterministic ranges as CSV instead");
    arguments.footer(
        "The first line is the inside address or prefix, and any doubt follows it.\n"
        "If nobody is known, it is \"unknown\" and the exit status is 1.");
  }

  void run(Verbosity) override {
    if (table_) {
      if (external_ || at_ || !logs_.empty() || protocol_ || remote_ || json_) {
        throw Error::bad_input("--table takes only the rule file");
      }
      return print_table(*load_rules(rules_, Purpose::who).whole);
    }
    Evidence evidence(question());
    const auto config = load_rules(rules_, Purpose::who).whole;
    if (logs_.empty()) read_own_logs(config->log, evidence);
    for (const std::string& log : logs_) read_named_log(log, evidence);

    const Answer answer = answer_from(evidence, *config);
    json_ ? print_json(evidence.question, answer) : print_text(answer);
    flush_standard_output();
    if (!answer.subscriber) throw Error::failed("");
  }

 private:
  Question question() const {
    if (!external_) {
      throw Error::bad_input(
          "give ADDRESS:PORT, before any --log, or else --table\n"
          "Try 'cuckoowall who --help'.");
    }
    const auto now = std::chrono::floor<Time::duration>(std::chrono::system_clock::now());
    Question asked{.time = {now, now}, .is_about_now = !at_};
    if (at_) asked.time = parse_argument("--at", *at_, parse_time_span);
    if (protocol_) asked.protocol = parse_argument("--protocol", *protocol_, parse_protocol_name);
    if (asked.protocol == Protocol::icmpv6) asked.protocol = Protocol::icmp;
    if (remote_) asked.remote = parse_argument("--remote", *remote_, parse_ipv4);
    asked.external = parse_argument("ADDRESS:PORT", *external_, [&](std::string_view text) {
      return parse_public_port(text, asked.protocol);
    });
    return asked;
  }

  // The formula needs no log, so one that cannot be read is a doubt rather than an error.
  static void read_own_logs(const LogConfig& log, Evidence& evidence) {
    if (log.file.empty()) return;
    for (const std::filesystem::path& path : rotations_of(log.file)) {
      if (File file = open_log(path); file.is_open()) {
        read_log(std::move(file), path, evidence);
      } else {
        const std::string cause = error_text();
        evidence.complaints.push_back(
            fmt::format("{} cannot be read: {}.", escaped(path.native()), cause));
      }
    }
  }

  static void read_named_log(const std::string& name, Evidence& evidence) {
    std::error_code ignored;
    const bool is_folder = std::filesystem::is_directory(name, ignored);
    File file = open_log(name);
    if (!file.is_open() || is_folder) {
      const std::string cause = error_text(is_folder ? EISDIR : errno);
      throw Error::bad_input(fmt::format("cannot read {}: {}", escaped(name), cause));
    }
    read_log(std::move(file), name, evidence);
  }

  std::string rules_;
  std::optional<std::string> external_;
  std::optional<std::string> at_;
  std::vector<std::string> logs_;
  std::optional<std::string> protocol_;
  std::optional<std::string> remote_;
  bool json_ = false;
  bool table_ = false;
};

}  // namespace

std::unique_ptr<Command> make_who_command() { return std::make_unique<WhoCommand>(); }

}  // namespace cuckoowall
