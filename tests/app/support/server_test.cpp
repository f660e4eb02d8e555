#include "app/support/connection.h"

#include <deque>

#include "app/support/socket.h"
#include "tests/app/daemon/expectations.h"
#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

class ServerTest : public ::testing::Test {
 protected:
  static constexpr size_t kLimit = 16;

  static void echo(Connection& client) {
    while (const auto line = client.read_line(kLimit, kNever)) {
      if (line == "throw") throw std::runtime_error("as the test asked");
      while (line == "flood") client.write(std::string(4096, '.'));
      client.write(*line + '\n');
    }
  }

  Connection& connect(std::string_view sending = "") {
    const SocketAddress address(folder_ / "socket");
    File socket = address.open(SOCK_STREAM);
    EXPECT_TRUE(eventually([&] { return address.connect(socket); }));
    clients_.emplace_back(std::move(socket)).write(sending);
    return clients_.back();
  }

  static std::optional<std::string> answer(Connection& client) {
    return client.read_line(kLimit, patience());
  }

  static void expect_hang_up(const Connection& client) {
    EXPECT_THROW(client.wait_while_open(patience()), Disconnected);
  }

  TemporaryFolder folder_;
  PrivateSocket socket_{folder_ / "socket"};
  std::optional<Server> server_{std::in_place, socket_.take_listener(), echo};
  std::deque<Connection> clients_;
};

TEST_F(ServerTest, FindsLinesHoweverTheyArrive) {
  Connection& client = connect("one\n\ntw");
  EXPECT_EQ(answer(client), "one");
  EXPECT_EQ(answer(client), "");
  client.write("o\n");
  EXPECT_EQ(answer(client), "two");
}

TEST_F(ServerTest, HangsUpOnALineThatIsTooLong) {
  EXPECT_EQ(answer(connect(std::string(kLimit, 'x') + '\n')), std::string(kLimit, 'x'));
  expect_hang_up(connect(std::string(kLimit + 1, 'x')));
  expect_hang_up(connect(std::string(kLimit + 1, 'x') + '\n'));
}

TEST_F(ServerTest, OutlivesClientsThatLeaveOrFail) {
  connect("flood\n").hang_up();
  expect_hang_up(connect("throw\n"));
  EXPECT_EQ(answer(connect("hello\n")), "hello");
}

TEST_F(ServerTest, MakesRoomAmongClientsThatNeitherWriteNorRead) {
  for (size_t i = 0; i < Server::kMaxClients; ++i) {
    connect();
    connect("flood\n");
  }
  EXPECT_EQ(answer(connect("hello\n")), "hello");
  const auto is_dropped = [](const Connection& client) {
    return ::testing::Value([&] { client.require_open(); }, ::testing::Throws<Disconnected>());
  };
  EXPECT_EQ(std::ranges::count_if(clients_, is_dropped), Server::kMaxClients + 1);
}

TEST_F(ServerTest, StopsWithoutWaitingForItsClients) {
  Connection& idle = connect("hello\n");
  Connection& flooded = connect("hello\nflood\n");
  ASSERT_EQ(answer(idle), "hello");
  ASSERT_EQ(answer(flooded), "hello");
  server_.reset();
  expect_hang_up(idle);
  expect_hang_up(flooded);
}

}  // namespace
}  // namespace cuckoowall
