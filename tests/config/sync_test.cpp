#include "config/pool_use.h"
#include "config/sync_key.h"
#include "tests/config/routing.h"
#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

namespace fs = std::filesystem;
using testing::AllOf;
using testing::Not;

// Five lines long.
std::string sync_section(int node = 1, std::string_view peers = "198.19.0.2:4740",
                         std::string_view listen = "198.19.0.1:4740") {
  return fmt::format("[sync]\nnode = {}\nlisten = {}\npeers = {}\nkey_file = sync.key\n", node,
                     listen, peers);
}

// The text starts on line 6.
std::string with_sync(std::string_view text, int node = 1) {
  return with_inside(sync_section(node) + std::string(text));
}

std::vector<std::string> nodes_of(const Config& config) {
  std::vector<std::string> nodes;
  nodes.reserve(config.nat->pools.size());
  for (const AddressPool& pool : config.nat->pools) nodes.push_back(format_nodes(pool.nodes));
  return nodes;
}

TEST(Sync, ReadsEveryKey) {
  const SyncConfig expected{.node = 2,
                            .listen = {ip("198.19.0.2"), 4740},
                            .peers = {{ip("198.19.0.1"), 4740}, {ip("2001:db8::3"), 4740}},
                            .key_file = "/etc/fw/sync.key",
                            .ready_timeout = std::nullopt};
  EXPECT_EQ(valid(every_sync_setting()).sync, expected);
  EXPECT_EQ(valid(with_sync("")).sync->ready_timeout, std::chrono::seconds(15));
  EXPECT_EQ(valid(with_sync("ready_timeout = 2m")).sync->ready_timeout, std::chrono::seconds(120));
  EXPECT_FALSE(valid(with_inside("")).sync);
}

TEST(Sync, RefusesMistakesByLine) {
  const auto peers = [](std::string_view list) { return with_inside(sync_section(1, list)); };
  std::string eight;
  for (int port = 1; port <= 8; ++port) eight += fmt::format("198.19.0.2:{} ", port);
  expect_errors({
      {with_sync("", 0), 2, "from 1 to 8"},
      {with_sync("", 9), 2, "from 1 to 8"},
      {peers("198.19.0.2"), 4, "port"},
      {peers("198.19.0.2:1, 198.19.0.2:1"), 4, "is listed twice"},
      {peers("198.19.0.2:1, 198.19.0.1:4740"), 4, "is this box's own listen"},
      {peers("0.0.0.0:1"), 4, "is no box's address"},
      {peers("224.0.0.18:1"), 4, "is not a unicast address"},
      {peers("[fe80::2]:1"), 4, "is link-local"},
      {peers(eight), 4, "past the limit of 7 peers"},
      {with_inside("[sync]\nnode = 1\nlisten = 0.0.0.0:1\npeers = 198.19.0.2:1"), 1,
       "needs 'key_file"},
      {with_sync("ready_timeout = none"), 6, "nor never"},
      {with_sync("[nat]\npool = 192.0.2.1\nnodes = 1, 9"), 8, "from 1 to 8"},
      {with_sync("[nat]\npool = 192.0.2.1\nnodes = 1, 1"), 8, "a second time"},
      {with_inside("[nat]\npool = 192.0.2.1\nnodes = 1"), 3, "add a [sync] section"},
      {with_inside("[pool a]\naddresses = 192.0.2.1\nnodes = 1"), 3, "add a [sync] section"},
  });
  expect_errors(
      {{with_router(sync_section() + "[metrics]\nlisten = 198.19.0.1:4740"), 3,
        "choose another port"},
       {with_router(sync_section() + "[log]\nfile = sync.key"), 7, "is also the [sync] key_file"}},
      Purpose::run);
}

TEST(Nodes, DefaultToThoseOfNatAndThenToAllTheBoxes) {
  const std::string pools =
      "[pool a]\naddresses = 192.0.2.1\nhosts = 10.1.0.0/16\n"
      "[pool b]\naddresses = 192.0.2.2\nhosts = 10.2.0.0/16\nnodes = all\n"
      "[nat]\npool = 192.0.2.3\n";
  EXPECT_THAT(nodes_of(valid(with_sync(pools))), ElementsAre("1, 2", "1, 2", "1, 2"));
  EXPECT_THAT(nodes_of(valid(with_sync(pools + "nodes = 1, 5"))),
              ElementsAre("1, 5", "1, 2", "1, 5"));
  EXPECT_THAT(nodes_of(valid(with_inside(pools))), ElementsAre("", "", ""));
}

TEST(Nodes, MustBeListedForABoxThatTheDefaultLeavesOut) {
  expect_errors({{with_sync("[nat]\npool = 192.0.2.1", 3), 2, "or write nodes = ... in [nat]"},
                 {with_sync("[pool a]\naddresses = 192.0.2.1", 3), 2, "in [pool a]"}});
  expect_no_messages(with_sync("[pool a]\naddresses = 192.0.2.1\nnodes = 2, 3", 3));
  expect_no_messages(with_sync("", 3));
}

TEST(Nodes, HoldForAPoolOnLinuxsAddress) {
  const std::string text = sync_section() +
                           "[inside]\naddress = 10.0.0.1/24\n"
                           "[outside]\nkernel = wan0\naddress = kernel\n[nat]\n";
  const std::vector<KernelAddress> leased{{kOutside, parse_prefix("192.0.2.7/24")}};
  EXPECT_THAT(nodes_of(with_kernel_addresses(valid(text), leased, {})), ElementsAre("1, 2"));
  EXPECT_THAT(with_kernel_addresses(valid(text + "nodes = 2"), leased, {}).nat->pool, IsEmpty());
}

TEST(Nodes, LeaveOtherBoxesPoolsAndTheirForwardsOutOfThisOne) {
  const Loaded loaded = load_text(every_sync_setting());
  const std::vector<KernelAddress> leased{{kOutside, parse_prefix("192.0.2.7/24")}};
  const Config live = with_kernel_addresses(*loaded.config, leased, {});
  for (const Config* config : {loaded.config.get(), &live}) {
    EXPECT_THAT(pools_of(*config),
                ElementsAre("south 203.0.113.64/30 any", "nat 203.0.113.128/31 any"));
    EXPECT_EQ(config->nat->pool.size(), 7U);
    EXPECT_EQ(Address(config->nat->pool.back()), ip("192.0.2.21"));  // for the FTP helper
  }
  EXPECT_THAT(forwards_of(live), ElementsAre(StartsWith("files "), StartsWith("web ")));
  EXPECT_THAT(nodes_of(*loaded.whole), ElementsAre("1, 3", "2, 3", "1, 2, 3"));
  EXPECT_THAT(forwards_of(*loaded.whole), ElementsAre(StartsWith("north-"), StartsWith("files ")));
}

TEST(Nodes, DoNotExcuseAMistakeInAnotherBoxsPool) {
  expect_errors({{with_sync("[pool a]\naddresses = 10.0.0.9\nnodes = 2"), 7, "inside networks"}});
}

TEST(Sync, PrintsEveryPoolAndLoadsBack) {
  const Loaded first = load_text(every_sync_setting());
  const Loaded second = load_text(print_config(*first.whole));
  EXPECT_EQ(second.whole->sync, first.whole->sync);
  EXPECT_EQ(pools_of(*second.whole), pools_of(*first.whole));
  EXPECT_EQ(nodes_of(*second.whole), nodes_of(*first.whole));
  EXPECT_THAT(print_config(valid(every_carrier_setting())), Not(HasSubstr("node")));
}

TEST(Sync, WarnsWhereItCannotWorkWell) {
  const std::string own_address = with_router(sync_section() + "[nat]");
  expect_warnings({
      {own_address, 6, "which no peer can take over"},
      {with_sync("[nat]\npool = 192.0.2.1\nnodes = 1-3"), 8, "add them to peers"},
      {with_sync("[nat]\npool = 192.0.2.1\nmax_ports_per_host = 40000"), 8,
       "more than the 32256 ports of a public address that each of its nodes gives out"},
  });
  expect_no_messages(with_router(sync_section() + "[nat]\nnodes = 1"));
  expect_no_messages(with_router(sync_section() + "[pool a]\naddresses = 192.0.2.1"));
}

TEST(Restart, IsNeededForSyncItselfItsNodeAndItsListenOnly) {
  const auto changes = [](const std::string& before, const std::string& after) {
    return settings_needing_restart(valid(with_inside(before)), valid(with_inside(after)));
  };
  EXPECT_THAT(changes("", sync_section()), ElementsAre("[sync]"));
  EXPECT_THAT(changes(sync_section(), ""), ElementsAre("[sync]"));
  EXPECT_THAT(changes(sync_section(), sync_section(2, "198.19.0.2:4740", "198.19.0.1:1")),
              ElementsAre("[sync] node", "[sync] listen"));
  EXPECT_THAT(changes(sync_section() + "[nat]\npool = 192.0.2.1",
                      sync_section(1, "198.19.0.3:1") +
                          "ready_timeout = 1s\n[nat]\npool = 192.0.2.1\nnodes = 2"),
              IsEmpty());
}

TEST(Nodes, MayGiveUpFixedRangesByReloadButNotMoveThem) {
  const auto ranges = [](std::string_view address, std::string_view nodes) {
    return valid(with_sync(fmt::format(
        "[pool a]\naddresses = {}\ndeterministic = 10.0.0.0/28\nnodes = {}", address, nodes)));
  };
  const Config held = ranges("192.0.2.1", "1, 2");
  const Config given_up = ranges("192.0.2.1", "2");
  EXPECT_EQ(port_conflict_of_reload(held, given_up), "");
  EXPECT_EQ(port_conflict_of_reload(given_up, held), "");
  EXPECT_THAT(port_conflict_of_reload(held, ranges("192.0.2.2", "1, 2")), HasSubstr("would move"));
}

class SyncKey : public testing::Test {
 protected:
  std::string key_from(std::string_view bytes) const {
    folder_.write("sync.key", bytes);
    fs::permissions(path_, fs::perms::owner_read | fs::perms::owner_write);
    return read_sync_key(path_);
  }
  Loaded load(Purpose purpose) const {
    folder_.write("rules.ini", sync_section() +
                                   "[inside]\ndevice = tap:a\nnetworks = 10.0.0.0/8\n"
                                   "[outside]\ndevice = tap:b\n");
    return load_config(folder_ / "rules.ini", purpose);
  }

  const std::string key_ = "0123456789abcdef 0123456789abcde";
  TemporaryFolder folder_;
  fs::path path_ = folder_ / "sync.key";
};

TEST_F(SyncKey, IsTheSameWhateverAnEditorAdds) {
  std::string wide = "\xff\xfe";
  for (const char c : key_ + "\r\n") wide += {c, '\0'};
  for (const std::string& bytes : {key_, key_ + "\n", "\ufeff\n \t" + key_ + " \r\n\r\n", wide})
    EXPECT_EQ(key_from(bytes), key_);
  EXPECT_EQ(key_from(key_ + "\r\nmore\r\n"), key_ + "\nmore");
  EXPECT_THAT(load(Purpose::run).warnings, IsEmpty());
}

TEST_F(SyncKey, ThatIsShortIsRefusedAndNotShown) {
  EXPECT_THROW(key_from(key_.substr(1) + "\n\n"), FileError);
  EXPECT_THAT(load(Purpose::run).errors,
              ElementsAre(AllOf(HasSubstr("rules.ini:5: key_file: "),
                                HasSubstr("holds 31 of the 32"), Not(HasSubstr("abcde")))));
}

TEST_F(SyncKey, IsNeededOnlyToRun) {
  EXPECT_THAT(load(Purpose::run).errors,
              ElementsAre(HasSubstr("sync.key cannot be read: No such")));
  EXPECT_THAT(load(Purpose::check).warnings, ElementsAre(HasSubstr("`run` will refuse this")));
  for (const Purpose purpose : {Purpose::replay, Purpose::who}) {
    EXPECT_THAT(load(purpose).errors, IsEmpty());
    EXPECT_THAT(load(purpose).warnings, IsEmpty());
  }
}

TEST_F(SyncKey, ThatEveryoneCanReadGetsAWarning) {
  key_from(key_);
  fs::permissions(path_, fs::perms::others_read, fs::perm_options::add);
  EXPECT_THAT(load(Purpose::run).warnings, ElementsAre(HasSubstr("every user can read")));
}

}  // namespace
}  // namespace cuckoowall
