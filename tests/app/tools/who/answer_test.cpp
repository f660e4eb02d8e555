#include "app/tools/who/answer.h"

#include <gmock/gmock.h>
#include <zlib.h>

#include "app/daemon/log/box_events.h"
#include "app/daemon/log/json.h"
#include "app/tools/who/log_reader.h"
#include "config/load.h"
#include "config/values.h"
#include "tests/app/tools/capture/memory_file.h"
#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;
using ::testing::AllOf;
using ::testing::Contains;
using ::testing::Field;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::UnorderedElementsAre;
using Offset = Time::duration;  // from the start of the day

constexpr Time kDay = std::chrono::sys_days(std::chrono::year(2026) / 12 / 20);
constexpr const char* kAnn = "100.64.0.1";
constexpr const char* kBob = "100.64.0.2";
constexpr const char* kPool = "pool = 203.0.113.8\n";

// In the first, port 2000 is Ann's. In the second it is Bob's.
constexpr const char* kWideRanges =
    "pool = 203.0.113.8\ndeterministic = 100.64.0.0/28\ndeterministic_ports = 1024\n";
constexpr const char* kNarrowRanges =
    "pool = 203.0.113.8\ndeterministic = 100.64.0.0/28\ndeterministic_ports = 512\n";

Config rules(const std::string& nat) {
  const Loaded loaded = parse_config("[inside]\nnetworks = 100.64.0.0/10\n[nat]\n" + nat,
                                     "rules.ini", Purpose::replay);
  if (!loaded.config) throw std::runtime_error(loaded.errors.front());
  return *loaded.config;
}

// The lines are made by the code that writes the log.
std::string mapping(EventKind kind, Offset at, const char* host, Protocol protocol,
                    const char* external = "203.0.113.8:2000") {
  return to_json_line({.time = kDay + at,
                       .kind = kind,
                       .protocol = protocol,
                       .inside = {parse_address(host), 5000},
                       .external = parse_endpoint(external)});
}

std::string starts(Offset at, const char* host, Protocol protocol = Protocol::udp) {
  return mapping(EventKind::mapping_start, at, host, protocol);
}

std::string ends(Offset at, const char* host, Protocol protocol = Protocol::udp) {
  return mapping(EventKind::mapping_end, at, host, protocol);
}

std::string other(Offset at) {
  return mapping(EventKind::mapping_start, at, "100.64.9.9", Protocol::udp, "203.0.113.8:20000");
}

std::string block(EventKind kind, Offset at, const char* host, Offset since) {
  return to_json_line({.time = kDay + at,
                       .kind = kind,
                       .inside = {parse_address(host)},
                       .external = parse_endpoint("203.0.113.8:1792"),
                       .inside_length = 64,
                       .last_port = 2047,
                       .since = kDay + since});
}

std::string tunnel(Offset at, const char* host, const char* remote) {
  return to_json_line({.time = kDay + at,
                       .kind = EventKind::mapping_start,
                       .protocol = Protocol::gre,
                       .inside = {parse_address(host)},
                       .external = {parse_address("203.0.113.8")},
                       .remote = {parse_address(remote)}});
}

struct BoxRun : BoxEvents {
  explicit BoxRun(Offset at = {}, FlowState state = FlowState::dropped, const char* nat = kPool,
                  const char* box = "gw", Node node = kNoNode) {
    begin(box, range_runs_of(rules(nat)), kDay + at, node);
    start(state);
    first_lines = take_lines(kDay + at);
  }

  std::string first_lines;
};

std::string boots(Offset at, FlowState state = FlowState::dropped, const char* nat = kPool,
                  const char* box = "gw") {
  return BoxRun(at, state, nat, box).first_lines;
}

std::string stops(Offset at, FlowState state) {
  BoxRun run;
  run.stop(state);
  return run.stop_line(kDay + at);
}

std::string opened(Offset at, std::optional<Offset> previous) {
  return BoxRun().opening_line(previous ? to_utc_text(kDay + *previous) : "", kDay + at);
}

std::string lost(Offset first, Offset last) {
  return BoxRun().loss_line({7, kDay + first, kDay + last}, kDay + last);
}

std::string clock_set(Offset to, Offset step) {
  BoxRun run;
  run.note_clock_step(step, kDay + to);
  return run.take_lines(kDay);
}

std::string gzipped(const std::string& text) {
  const TemporaryFolder folder;
  gzFile file = gzopen((folder / "gz").c_str(), "wb");
  gzwrite(file, text.data(), text.size());
  gzclose(file);
  return folder.read("gz");
}

auto is_sure_of(const char* host) {
  return AllOf(Field("subscriber", &Answer::subscriber, host),
               Field("doubts", &Answer::doubts, IsEmpty()));
}

auto names(const std::optional<std::string>& host, const char* doubt) {
  return AllOf(Field("subscriber", &Answer::subscriber, host),
               Field("doubts", &Answer::doubts, Contains(HasSubstr(doubt))));
}

auto names_nobody(const char* doubt) { return names(std::nullopt, doubt); }

std::vector<std::string> candidates_of(const Answer& answer) {
  std::vector<std::string> hosts;
  hosts.reserve(answer.candidates.size());
  for (const Candidate& each : answer.candidates) hosts.push_back(each.holder.subscriber);
  return hosts;
}

class Who : public ::testing::Test {
 protected:
  void log(const std::string& text) { files_ = {{"events", text}}; }

  Answer at(Offset first, Offset length = 1ms) {
    question_.time = {kDay + first, kDay + first + length - 1ms};
    Evidence evidence(question_);
    for (const auto& [name, text] : files_) read_log(memory_file(text), name, evidence);
    return answer_from(evidence, rules(nat_));
  }

  Question question_{.external = parse_endpoint("203.0.113.8:2000")};
  std::vector<std::pair<std::string, std::string>> files_;
  std::string nat_ = kPool;
};

TEST_F(Who, NamesEachHolderInItsTimeAndNobodyBetween) {
  log(boots(0h) + starts(1h, kAnn) + ends(2h, kAnn) + starts(3h, kBob) + other(5h));
  EXPECT_THAT(at(30min), names_nobody("show nobody"));
  for (const Offset time : {60min, 90min, 120min}) EXPECT_THAT(at(time), is_sure_of(kAnn));
  EXPECT_THAT(at(150min), names_nobody("show nobody"));
  EXPECT_EQ(at(150min).doubts.size(), 1);
  EXPECT_THAT(at(4h), is_sure_of(kBob));
}

TEST_F(Who, MentionsTheOtherHostNearAChangeOfOwner) {
  log(boots(0h) + starts(1h, kAnn) + ends(2h, kAnn) + starts(2h + 2min, kBob) + other(5h));
  EXPECT_THAT(at(2h - 10s), names(kAnn, "near a change of owner"));
  EXPECT_THAT(at(2h + 1min), names_nobody("near a change of owner"));
  EXPECT_THAT(candidates_of(at(2h + 1min)), UnorderedElementsAre(kAnn, kBob));
  EXPECT_THAT(at(2h + 3min), names(kBob, "near a change of owner"));
  EXPECT_THAT(at(2h + 3min + 1ms), is_sure_of(kBob));
}

TEST_F(Who, NamesNobodyIfTheTimeIsCoarserThanTheChanges) {
  log(boots(0h) + starts(1h, kAnn) + ends(2h + 300ms, kAnn) + starts(2h + 600ms, kBob) + other(5h));
  EXPECT_THAT(at(2h, 1s), names_nobody("a more exact time"));
  EXPECT_THAT(candidates_of(at(2h, 1s)), UnorderedElementsAre(kAnn, kBob));
}

TEST_F(Who, PairsTheLinesOfWorkersThatAreOutOfOrder) {
  log(boots(0h) + starts(1h, kAnn) + starts(2h, kBob) + ends(2h + 1ms, kAnn) + other(5h));
  EXPECT_THAT(at(90min), is_sure_of(kAnn));
  EXPECT_THAT(at(3h), is_sure_of(kBob));
}

TEST_F(Who, GivesTheMillisecondOfAHandOverToTheNewHolder) {
  log(boots(0h) + starts(1h, kAnn) + ends(2h, kAnn) + starts(2h, kBob) + other(5h));
  EXPECT_THAT(at(2h), names(kBob, "near a change of owner"));
}

TEST_F(Who, AllowsForTheRoundingOfAStartsTime) {
  log(boots(0h) + starts(1h, kAnn) + other(5h));
  EXPECT_THAT(at(1h - 3ms), is_sure_of(kAnn));
  EXPECT_THAT(at(1h - 4ms), names_nobody("near a change of owner"));
}

TEST_F(Who, AsksForTheProtocolIfItMatters) {
  log(boots(0h) + starts(1h, kAnn) + starts(2h, kBob, Protocol::tcp) + other(5h));
  EXPECT_THAT(at(90min), is_sure_of(kAnn));
  EXPECT_THAT(at(3h), names_nobody("give --protocol"));
  question_.protocol = Protocol::tcp;
  EXPECT_THAT(at(3h), is_sure_of(kBob));
}

TEST_F(Who, AsksForTheRemoteHostOfATunnel) {
  log(boots(0h) + tunnel(1h, kAnn, "192.0.2.1") + tunnel(2h, kBob, "192.0.2.2") + other(5h));
  question_.external.port = 0;
  question_.protocol = Protocol::gre;
  EXPECT_THAT(at(3h), names_nobody("give --remote"));
  question_.remote = parse_address("192.0.2.1");
  EXPECT_THAT(at(3h), is_sure_of(kAnn));
}

TEST_F(Who, FollowsAMappingThroughAWarmRestart) {
  log(boots(0h) + starts(1h, kAnn) + stops(2h, FlowState::kept) + boots(3h, FlowState::kept) +
      other(5h));
  EXPECT_THAT(at(150min), names(kAnn, "was not running"));
  EXPECT_THAT(at(4h), is_sure_of(kAnn));
}

TEST_F(Who, EndsAMappingAtTheStopIfItsStateIsNotRestored) {
  log(boots(0h) + starts(1h, kAnn) + stops(2h, FlowState::kept) + boots(3h) + other(5h));
  EXPECT_THAT(at(90min), is_sure_of(kAnn));
  EXPECT_THAT(at(150min), names_nobody("was not running"));
  EXPECT_THAT(candidates_of(at(4h)), IsEmpty());
}

TEST_F(Who, EndsAMappingAtACrashWhoseTimeItDoesNotKnow) {
  log(boots(0h) + starts(1h, kAnn) + other(2h) + boots(3h) + other(5h));
  EXPECT_THAT(at(90min), is_sure_of(kAnn));
  EXPECT_THAT(at(150min), names(kAnn, "the box crashed"));
  EXPECT_THAT(at(4h), names_nobody("show nobody"));
  EXPECT_THAT(candidates_of(at(4h)), IsEmpty());
}

TEST_F(Who, OneBoxsStartEndsNothingOfAnothers) {
  files_ = {{"a/events", boots(0h) + starts(1h, kAnn) + other(5h)},
            {"b/events", boots(2h, FlowState::dropped, kPool, "gw2") + other(5h)}};
  EXPECT_THAT(at(3h), is_sure_of(kAnn));
  files_[1].second = boots(2h) + other(5h);
  EXPECT_THAT(at(3h), names_nobody("show nobody"));
}

TEST_F(Who, SaysWhereTheLogsBeginAndEnd) {
  log(opened(1h, 0h) + ends(2h, kBob) + starts(3h, kAnn) + other(4h));
  EXPECT_THAT(at(30min), names_nobody("go back only to 2026-12-20T01:00:00.000Z"));
  EXPECT_THAT(at(90min), names(kBob, "do not show when 100.64.0.2 got the port"));
  EXPECT_THAT(at(5h), names(kAnn, "end at 2026-12-20T04:00:00.000Z"));
  EXPECT_THAT(at(29h), names_nobody("end at"));
  EXPECT_THAT(candidates_of(at(29h)), UnorderedElementsAre(kAnn));
}

TEST_F(Who, NamesNobodyWhoseEndMayHaveBeenLost) {
  const std::string lines = boots(0h) + starts(1h, kAnn) + lost(2h, 3h) + other(5h);
  log(lines);
  EXPECT_THAT(at(90min), is_sure_of(kAnn));
  for (const Offset time : {150min, 240min}) EXPECT_THAT(at(time), names_nobody("lost 7 events"));
  log(lines + ends(6h, kBob));
  EXPECT_THAT(candidates_of(at(4h)), UnorderedElementsAre(kAnn, kBob));
  log(lines + ends(6h, kAnn));
  EXPECT_THAT(at(150min), names(kAnn, "lost 7 events"));
  EXPECT_THAT(at(4h), is_sure_of(kAnn));
}

TEST_F(Who, SaysThatAStartMayHaveBeenLost) {
  log(boots(0h) + lost(2h, 3h) + other(5h));
  EXPECT_THAT(at(4h), names_nobody("lost 7 events"));
}

TEST_F(Who, DoesNotStretchAMappingWhoseEndIsMissing) {
  log(starts(1h, kAnn) + starts(3h, kBob) + other(5h));
  EXPECT_THAT(at(1h + 1s), names(kAnn, "do not show when 100.64.0.1 gave the port up"));
  EXPECT_THAT(at(2h), names_nobody("gave the port up"));
  EXPECT_THAT(at(4h), is_sure_of(kBob));
}

TEST_F(Who, NoticesAMissingFileAmongOthersInAnyOrder) {
  files_ = {{"new", opened(4h, 3h) + other(6h)},
            {"old", gzipped(boots(0h) + starts(1h, kAnn) + other(90min))},
            {"middle", opened(2h, 90min) + other(3h)}};
  EXPECT_THAT(at(5h), is_sure_of(kAnn));
  files_.pop_back();
  EXPECT_THAT(at(80min), is_sure_of(kAnn));
  EXPECT_THAT(at(5h), names_nobody("a file before new is missing"));
}

TEST_F(Who, TrustsTheNumbersOfFilesThatDoNotNameEachOther) {
  files_ = {{"syslog", other(4h) + other(6h)}, {"syslog.1", starts(1h, kAnn)}};
  EXPECT_THAT(at(5h), is_sure_of(kAnn));
  files_[1].first = "syslog.2.gz";
  EXPECT_THAT(at(5h), names(kAnn, "may be missing"));
}

TEST_F(Who, ReadsAFileThatIsGivenTwiceAsOne) {
  const std::string lines =
      boots(0h) + starts(1h, kAnn) + ends(2h, kAnn) + starts(3h, kBob) + stops(4h, FlowState::kept);
  files_ = {{"events.1", lines},
            {"events.1.gz", gzipped(lines)},
            {"events", boots(5h, FlowState::kept) + other(7h)}};
  EXPECT_THAT(candidates_of(at(90min)), UnorderedElementsAre(kAnn));
  EXPECT_THAT(at(6h), is_sure_of(kBob));
}

TEST_F(Who, NamesNobodyAcrossATimeWithoutALog) {
  log(boots(0h) + starts(1h, kAnn) + other(2h) + opened(3h, std::nullopt) + other(5h));
  EXPECT_THAT(at(4h), names_nobody("the log was turned off"));
}

TEST_F(Who, NamesNobodyWhoseEndCameBeforeItsStartByTheClock) {
  log(boots(0h) + starts(2h, kAnn) + clock_set(1h + 1s, -1h) + ends(1h + 5min, kAnn) + other(5h));
  EXPECT_THAT(at(4h), names_nobody("clock was set from 2026-12-20T02:00:01.000Z"));
}

TEST_F(Who, ABlocksLaterLinesMakeUpForAnyGap) {
  const char* prefix = "2001:db8:1:2::";
  for (const EventKind kind : {EventKind::block_held, EventKind::block_end}) {
    log(opened(20h, 19h) + lost(21h, 22h) + block(kind, 25h, prefix, 1h));
    EXPECT_THAT(at(30min), names_nobody("go back only"));
    for (const Offset time : {2h, 21h, 25h}) EXPECT_THAT(at(time), is_sure_of("2001:db8:1:2::/64"));
  }
}

TEST_F(Who, ABlockServesEveryProtocolOnItsOwnPorts) {
  log(boots(0h) + block(EventKind::block_start, 1h, kAnn, 1h) + other(5h));
  question_.protocol = Protocol::icmp;
  for (const uint16_t port : {1791, 1792, 2047, 2048}) {
    question_.external.port = port;
    EXPECT_EQ(at(2h).subscriber.has_value(), port == 1792 || port == 2047) << port;
  }
}

TEST_F(Who, KeepsApartTwoTimesThatAHostHadOneBlock) {
  log(boots(0h) + block(EventKind::block_start, 1h, kAnn, 1h) + lost(2h, 4h) +
      block(EventKind::block_end, 5h, kAnn, 4h));
  EXPECT_THAT(at(3h), names_nobody("lost 7 events"));
  EXPECT_THAT(at(270min), is_sure_of(kAnn));
}

TEST_F(Who, AnswersByFormulaWithoutALog) {
  nat_ = kWideRanges;
  EXPECT_THAT(at(1h), is_sure_of(kAnn));
  question_.external.port = 60000;
  EXPECT_THAT(at(1h), names_nobody("no log to read"));
}

TEST_F(Who, UsesTheRangesThatWereInForce) {
  nat_ = kNarrowRanges;
  log(boots(1h) + stops(2h, FlowState::dropped) + boots(2h + 1s, FlowState::dropped, kWideRanges) +
      stops(4h, FlowState::dropped) + boots(4h + 1s, FlowState::dropped, kNarrowRanges));
  EXPECT_THAT(at(30min), names_nobody("only from 2026-12-20T01:00:00.000Z, and differ"));
  EXPECT_THAT(at(90min), names_nobody("other deterministic ranges"));
  EXPECT_THAT(at(3h), names(kAnn, "other deterministic ranges"));
  EXPECT_THAT(at(4h + 1min), names(kBob, "near a change of owner"));
  EXPECT_THAT(at(1000h), is_sure_of(kBob));
}

TEST_F(Who, NamesNobodyIfTheRangesChangedInAGap) {
  nat_ = kNarrowRanges;
  files_ = {{"old", boots(1h, FlowState::dropped, kWideRanges) + other(2h)},
            {"new", opened(5h, 4h)}};
  EXPECT_THAT(at(3h), names_nobody("is missing"));
  EXPECT_THAT(candidates_of(at(3h)), UnorderedElementsAre(kAnn, kBob));
}

TEST_F(Who, TakesNoPartOfTheRangesForTheWhole) {
  const char* two_runs =
      "pool = 192.0.2.1, 203.0.113.8\ndeterministic = 100.64.0.0/30\ndeterministic_ports = 60000\n";
  nat_ = two_runs;
  const std::string lines = boots(1h, FlowState::dropped, two_runs);
  ASSERT_THAT(lines, HasSubstr(R"("parts":2,"part":2)"));
  for (const std::string& text : {lines, lines.substr(0, lines.rfind('{'))}) {
    log(text);
    EXPECT_THAT(at(2h), is_sure_of(kBob));
  }
  log(lines);
  nat_ =
      "pool = 192.0.2.1, 203.0.113.8\ndeterministic = 100.64.0.0/30\n"
      "deterministic_ports = 64000\n";
  question_.external.port = 62000;
  EXPECT_THAT(at(2h), names_nobody("other deterministic ranges"));
}

TEST_F(Who, AForwardTakesItsProtocolsPortOutOfARange) {
  nat_ = kWideRanges + std::string(
                           "[forward game]\nprotocol = udp\nexternal = 203.0.113.8:1999-2001\n"
                           "internal = 100.64.7.7:99-101\n");
  EXPECT_THAT(at(1h), names_nobody("give --protocol"));
  question_.protocol = Protocol::tcp;
  EXPECT_THAT(at(1h), is_sure_of(kAnn));
  question_.protocol = Protocol::udp;
  EXPECT_THAT(at(1h), names("100.64.7.7", "Forwards are not logged"));
  EXPECT_EQ(at(1h).candidates.front().holder.inside_port, 100);
  question_.is_about_now = true;
  EXPECT_THAT(at(1h), is_sure_of("100.64.7.7"));
}

TEST_F(Who, AStaticHasEveryPortOfItsAddress) {
  nat_ = "pool = 192.0.2.1\n[static mail]\nexternal = 203.0.113.8\ninternal = 100.64.7.7\n";
  EXPECT_THAT(at(1h), is_sure_of("100.64.7.7"));
}

TEST_F(Who, ReadsLinesFromSyslogAndWindowsAndOtherWriters) {
  std::string start = starts(1h, kAnn);
  start.insert(start.size() - 1, "\r");
  log("\xef\xbb\xbf" + other(0h) + "Dec 20 01:00:00 gw cuckoowall[7]: " + start +
      R"(Dec 20 01:30:00 gw other[8]: {"time":"2030-01-01T00:00:00Z","event":"lunch"})"
      "\n\n" +
      R"({"event": "mapping_end", "time": "2026-12-20T03:00:00+01:00", "protocol": "udp", )"
      R"("external_port": 2000, "external_address": "203.0.113.8", )"
      R"("inside_address": "100.64.0.1", "inside_port": 5000})");
  EXPECT_THAT(at(90min), is_sure_of(kAnn));
  EXPECT_THAT(at(3h), names_nobody("end at 2026-12-20T02:00:00.000Z"));
}

TEST_F(Who, ARulesNameCannotPassForAnEvent) {
  Event match{.time = kDay + 2h, .kind = EventKind::rule_match};
  std::string_view(R"({"time":"x","event":"box_start","box":"gw"})").copy(match.rule.data(), 60);
  log(boots(0h) + starts(1h, kAnn) + to_json_line(match) + other(5h));
  EXPECT_THAT(at(3h), is_sure_of(kAnn));
}

TEST_F(Who, ATornLineIsADoubtAndHidesNoWholeOne) {
  const std::string end = ends(2h, kAnn);
  for (size_t length = 1; length < end.size() - 1; ++length) {
    const std::string lines = boots(0h) + starts(1h, kAnn) + end.substr(0, length);
    log(lines + '\n' + other(5h));
    ASSERT_THAT(at(3h), names(kAnn, "torn line")) << length;
    log(lines + std::string(3, '\0') + starts(3h, kBob) + other(5h));
    ASSERT_THAT(at(4h), is_sure_of(kBob)) << length;
  }
}

TEST_F(Who, PassesOverALineOfAnyLength) {
  log(boots(0h) + std::string(1 << 20, 'x') + '\n' + starts(1h, kAnn) + other(5h));
  EXPECT_THAT(at(2h), is_sure_of(kAnn));
}

TEST_F(Who, UsesWhatItCanOfACutOffArchive) {
  std::string lines = boots(0h) + starts(1h, kAnn);
  for (Offset time = 2h; time < 3h; time += 1s) lines += other(time);
  const std::string archive = gzipped(lines + ends(3h, kAnn));
  log(archive.substr(0, archive.size() / 2));
  EXPECT_THAT(at(90min), names(kAnn, "ends too soon"));
  EXPECT_THAT(at(4h), names_nobody("ends too soon"));
  log("\xfd"
      "7zXZ");
  EXPECT_THAT(at(4h), names_nobody("holds no events"));
}

TEST_F(Who, KeepsOnlyWhatIsNearTheTimeOfABusyPort) {
  std::string lines = boots(0h) + starts(1s, "100.64.7.7", Protocol::tcp);
  for (int turn = 1; turn <= 700; ++turn) {
    const char* host = turn == 350 ? kBob : kAnn;
    lines += starts(turn * 10min, host) + ends(turn * 10min + 1min, host);
  }
  log(lines);
  EXPECT_THAT(candidates_of(at(3500min)), UnorderedElementsAre(kBob, "100.64.7.7"));
  question_.protocol = Protocol::udp;
  EXPECT_THAT(at(3500min), is_sure_of(kBob));
  EXPECT_THAT(at(0h, 100h), names_nobody("too many holders"));
}

// The log of a box with state sync. All have one host name.
class NodeLog {
 public:
  explicit NodeLog(Node node, const char* nat = kPool) : node_(node), nat_(nat) {}

  NodeLog& boots(Offset at, FlowState state = FlowState::dropped) {
    return add(at, BoxRun(at, state, nat_, "gw", node_).first_lines);
  }
  NodeLog& stops(Offset at, FlowState state) {
    BoxRun run({}, state, nat_, "gw", node_);
    run.stop(state);
    return add(at, run.stop_line(kDay + at));
  }
  NodeLog& loses(Offset first, Offset last) {
    const BoxRun run({}, FlowState::dropped, nat_, "gw", node_);
    return add(last, run.loss_line({7, kDay + first, kDay + last}, kDay + last));
  }
  NodeLog& starts(Offset at, const char* host, Node peer = kNoNode) {
    since_ = at;
    return tell(has_blocks ? EventKind::block_start : EventKind::mapping_start, at, host, peer);
  }
  NodeLog& ends(Offset at, const char* host, Node peer = kNoNode) {
    return tell(has_blocks ? EventKind::block_end : EventKind::mapping_end, at, host, peer);
  }
  NodeLog& runs_until(Offset at) { return tell(EventKind::rule_match, at, kAnn, kNoNode); }

  std::multimap<Offset, std::string> lines;
  bool has_blocks = false;

 private:
  NodeLog& tell(EventKind kind, Offset at, const char* host, Node peer) {
    return add(at, to_json_line({.time = kDay + at,
                                 .kind = kind,
                                 .protocol = Protocol::udp,
                                 .inside = {parse_address(host), 5000},
                                 .external = parse_endpoint("203.0.113.8:2000"),
                                 .peer = peer,
                                 .last_port = 2047,
                                 .since = kDay + since_},
                                {}, node_));
  }
  NodeLog& add(Offset at, const std::string& text) {
    lines.emplace(at, text);
    return *this;
  }

  Node node_;
  const char* nat_;
  Offset since_{};
};

// The parameter says whether the port is in a block.
class WhoOfAPair : public Who, public ::testing::WithParamInterface<bool> {
 protected:
  WhoOfAPair() { one_.has_blocks = two_.has_blocks = GetParam(); }

  static std::string text_of(const std::multimap<Offset, std::string>& lines) {
    std::string text;
    for (const auto& entry : lines) text += entry.second;
    return text;
  }

  // The answer must be the same for the two files in either order, and for one file with both.
  Answer ask(Offset time) {
    std::multimap<Offset, std::string> both = one_.lines;
    both.insert(two_.lines.begin(), two_.lines.end());
    log(text_of(both));
    Answer merged = at(time);
    files_ = {{"a/events", text_of(one_.lines)}, {"b/events", text_of(two_.lines)}};
    for (int order = 0; order < 2; ++order, std::swap(files_[0], files_[1])) {
      const Answer apart = at(time);
      EXPECT_EQ(apart.subscriber, merged.subscriber);
      EXPECT_THAT(apart.doubts, ::testing::UnorderedElementsAreArray(merged.doubts));
    }
    return merged;
  }

  void share_anns_port() {
    one_.boots(0h).starts(1h, kAnn);
    two_.boots(0h).starts(1h + 5ms, kAnn, 1);
  }

  NodeLog one_{1};
  NodeLog two_{2};
};

INSTANTIATE_TEST_SUITE_P(Blocks, WhoOfAPair, ::testing::Bool());

TEST_P(WhoOfAPair, CountsACopyAndItsOriginalAsOne) {
  share_anns_port();
  one_.ends(2h, kAnn).starts(3h, kBob).runs_until(5h);
  two_.ends(2h - 4min, kAnn, 1).starts(3h + 5ms, kBob, 1).runs_until(5h);
  for (const Offset time : std::array<Offset, 4>{1h - 3ms, 1h, 90min, 2h})
    EXPECT_THAT(ask(time), is_sure_of(kAnn));
  ASSERT_EQ(ask(90min).candidates.size(), 1);
  EXPECT_EQ(ask(90min).candidates[0].start, kDay + 1h);
  EXPECT_THAT(ask(150min), names_nobody("show nobody"));
  EXPECT_THAT(ask(4h), is_sure_of(kBob));
}

TEST_P(WhoOfAPair, FollowsTheSurvivorOfABoxThatNeverReturns) {
  share_anns_port();
  two_.ends(3h, kAnn).starts(4h, kBob).ends(5h, kBob).runs_until(50h);
  for (const Offset time : {1h, 2h, 3h}) EXPECT_THAT(ask(time), is_sure_of(kAnn));
  EXPECT_THAT(ask(210min), names_nobody("Node 2 logged that 100.64.0.1 gave the port up at"));
  EXPECT_THAT(ask(210min), names_nobody("The logs of node 1 end at 2026-12-20T01:00:00.000Z"));
  for (const Offset time : std::array<Offset, 2>{4h, 5h}) EXPECT_THAT(ask(time), is_sure_of(kBob));
  EXPECT_THAT(candidates_of(ask(6h)), IsEmpty());
}

TEST_P(WhoOfAPair, FollowsAPortToTheSurvivorAndBack) {
  share_anns_port();
  one_.boots(2h).starts(2h + 1s, kAnn, 2).ends(3h, kAnn).runs_until(5h);
  two_.ends(3h + 5ms, kAnn, 1).runs_until(5h);
  for (const Offset time : {90min, 120min, 150min}) EXPECT_THAT(ask(time), is_sure_of(kAnn));
  EXPECT_THAT(candidates_of(ask(4h)), IsEmpty());
}

TEST_P(WhoOfAPair, IsSureOfTheHostThatAReturnedBoxGivesThePort) {
  share_anns_port();
  one_.boots(3h).starts(3h + 10s, kBob).runs_until(5h);
  two_.ends(2h, kAnn).starts(3h + 11s, kBob, 1).runs_until(5h);
  EXPECT_THAT(ask(150min), names_nobody("the box crashed"));
  EXPECT_THAT(ask(3h + 20s), is_sure_of(kBob));
}

TEST_P(WhoOfAPair, FollowsAPortThroughACleanStop) {
  share_anns_port();
  one_.ends(2h, kAnn).stops(2h, FlowState::dropped).boots(4h).runs_until(5h);
  two_.ends(3h, kAnn).runs_until(5h);
  for (const Offset time : {90min, 120min, 150min}) EXPECT_THAT(ask(time), is_sure_of(kAnn));
  EXPECT_THAT(candidates_of(ask(210min)), IsEmpty());
}

TEST_P(WhoOfAPair, TrustsNoStateFileOverTheBoxThatWasRunning) {
  share_anns_port();
  one_.stops(2h, FlowState::kept).boots(5h, FlowState::kept).ends(5h + 1s, kAnn).runs_until(7h);
  two_.ends(3h, kAnn).starts(4h, kBob).runs_until(7h);
  EXPECT_THAT(ask(150min), is_sure_of(kAnn));
  EXPECT_THAT(ask(210min), names_nobody("Node 1 was not running"));
  for (const Offset time : {4h, 5h, 6h}) EXPECT_THAT(ask(time), is_sure_of(kBob));
}

TEST_P(WhoOfAPair, TrustsWhicheverBoxKeptThePortInASplit) {
  share_anns_port();
  one_.ends(4h, kAnn).runs_until(5h);
  two_.ends(2h, kAnn).runs_until(5h);
  EXPECT_THAT(ask(3h), is_sure_of(kAnn));
  two_.starts(210min, kAnn, 1).ends(270min, kAnn);
  EXPECT_THAT(ask(260min), is_sure_of(kAnn));
}

TEST_P(WhoOfAPair, TakesNoQuietBoxForDeadBecauseItsStandbyLetGo) {
  share_anns_port();
  two_.ends(1h + 1s, kAnn, 1).starts(1h + 2s, kAnn, 1);
  two_.ends(2h, kAnn).stops(2h, FlowState::dropped);
  EXPECT_THAT(ask(1h + 1500ms), names(kAnn, "The logs of node 1 end at"));
  EXPECT_THAT(ask(3h), names(kAnn, "The logs of node 1 end at"));
}

TEST_P(WhoOfAPair, MakesUpForWhatOneBoxLost) {
  share_anns_port();
  one_.loses(90min, 210min).ends(4h, kBob).runs_until(5h);
  two_.ends(2h, kAnn, 1).starts(3h, kBob, 1).ends(4h, kBob, 1).runs_until(5h);
  if (GetParam()) one_.lines.erase(4h);  // its `since` would be Ann's
  EXPECT_THAT(ask(100min), is_sure_of(kAnn));
  EXPECT_THAT(ask(200min), is_sure_of(kBob));
}

TEST_P(WhoOfAPair, GoesByTheClockOfTheBoxThatCarriedThePackets) {
  one_.boots(0h).starts(1h, kAnn).ends(2h, kAnn).starts(2h + 100ms, kBob).runs_until(5h);
  for (const Offset skew : {-2s, 2s}) {
    two_.lines.clear();
    two_.boots(0h).starts(1h + skew, kAnn, 1).ends(2h + skew, kAnn, 1);
    two_.starts(2h + 100ms + skew, kBob, 1).runs_until(5h);
    EXPECT_THAT(ask(2h - 1s), names(kAnn, "near a change of owner"));
    EXPECT_THAT(ask(2h + 1s), names(kBob, "near a change of owner"));
    EXPECT_THAT(ask(3h), is_sure_of(kBob));
  }
}

TEST_P(WhoOfAPair, NamesNobodyIfTwoRunningBoxesDisagree) {
  one_.boots(0h).starts(1h, kAnn).runs_until(5h);
  two_.boots(0h).starts(2h, kBob).runs_until(5h);
  EXPECT_THAT(ask(90min), is_sure_of(kAnn));
  EXPECT_THAT(ask(3h), names_nobody("logs disagree"));
}

TEST_P(WhoOfAPair, TakesTheRangesFromABoxThatWasRunningAndHeldThem) {
  nat_ = kNarrowRanges;
  one_ = NodeLog(1, kWideRanges).boots(0h);
  two_ = NodeLog(2, kNarrowRanges).boots(2h).runs_until(5h);
  EXPECT_THAT(ask(3h), is_sure_of(kBob));
  one_ = NodeLog(1, kNarrowRanges).boots(0h).stops(3h, FlowState::dropped);
  one_.lines.merge(NodeLog(1).boots(3h + 1s).runs_until(5h).lines);
  for (const Offset time : {60min, 150min, 240min}) {
    EXPECT_THAT(ask(time), is_sure_of(kBob));
    EXPECT_EQ(ask(time).candidates.size(), 1);
  }
}

TEST_F(Who, FollowsAMappingThroughTheRestartThatAddsSync) {
  std::string lines = boots(0h) + starts(1h, kAnn) + stops(2h, FlowState::kept);
  NodeLog one(1);
  for (const auto& line : one.boots(2h + 1s, FlowState::kept).ends(3h, kAnn).lines)
    lines += line.second;
  files_ = {{"a/events", lines}, {"b/events", NodeLog(2).boots(4h).lines.begin()->second}};
  for (const Offset time : {90min, 150min}) EXPECT_THAT(at(time), is_sure_of(kAnn));
  EXPECT_THAT(candidates_of(at(5h)), IsEmpty());
}

TEST(Rotations, AreTheLogAndItsNumberedOrDatedCopies) {
  const TemporaryFolder folder;
  const std::vector<std::string> kept{"nat64", "nat64-2026-12-19", "nat64-20261220.gz", "nat64.1",
                                      "nat64.12.gz"};
  for (const std::string& name : kept) folder.write(name, "");
  for (const char* name : {"nat644", "nat64.bak", "nat64-east", "nat64.3/file", "nat.1"}) {
    folder.write(name, "");
  }
  std::vector<std::string> found;
  for (const auto& path : rotations_of(folder / "nat64")) found.push_back(path.filename());
  EXPECT_EQ(found, kept);
  EXPECT_THAT(rotations_of(folder / "absent/nat64"), IsEmpty());
}

}  // namespace
}  // namespace cuckoowall
