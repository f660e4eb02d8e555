#include "app/support/socket.h"

#include <sys/stat.h>

#include "tests/app/daemon/expectations.h"
#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

class PrivateSocketTest : public ::testing::Test {
 protected:
  bool accepts() const { return address_.connect(address_.open(SOCK_STREAM)); }

  TemporaryFolder folder_;
  std::filesystem::path path_ = folder_ / "control.sock";
  SocketAddress address_{path_};
};

TEST_F(PrivateSocketTest, IsItsOwnersAloneWhateverTheUmask) {
  const mode_t old_mask = umask(0);
  const PrivateSocket socket(path_);
  umask(old_mask);
  EXPECT_EQ(status(path_).permissions(), std::filesystem::perms(0600));
  EXPECT_TRUE(accepts());
}

TEST_F(PrivateSocketTest, MakesItsFolderAndRemovesItself) {
  const auto path = folder_ / "run/control.sock";
  {
    const PrivateSocket socket(path);
    EXPECT_TRUE(is_socket(path));
  }
  EXPECT_FALSE(exists(path));
}

TEST_F(PrivateSocketTest, ReplacesAStaleSocket) {
  ASSERT_TRUE(address_.bind(address_.open(SOCK_STREAM)));
  ASSERT_FALSE(accepts());
  const PrivateSocket socket(path_);
  EXPECT_TRUE(accepts());
}

TEST_F(PrivateSocketTest, LeavesARunningInstanceAlone) {
  const PrivateSocket first(path_);
  EXPECT_THAT([&] { PrivateSocket{path_}; }, fails_saying("running instance"));
  EXPECT_TRUE(accepts());
}

TEST_F(PrivateSocketTest, LeavesARunningInstanceAloneWhoseLockFileIsGone) {
  const PrivateSocket first(path_);
  ASSERT_TRUE(remove(folder_ / "control.sock.lock"));
  EXPECT_THAT([&] { PrivateSocket{path_}; }, fails_saying("running instance"));
  EXPECT_TRUE(accepts());
}

TEST_F(PrivateSocketTest, KeepsThePathWhileItsInstanceIsStopping) {
  PrivateSocket first(path_);
  first.take_listener();
  EXPECT_THAT([&] { PrivateSocket{path_}; }, fails_saying("running instance"));
}

TEST_F(PrivateSocketTest, LeavesAnOrdinaryFileAlone) {
  put_file(path_, "precious");
  EXPECT_THAT([&] { PrivateSocket{path_}; }, fails_saying("not a socket"));
  EXPECT_EQ(contents_of(path_), "precious");
}

TEST_F(PrivateSocketTest, RefusesAPathThatIsTooLong) {
  EXPECT_THAT([&] { PrivateSocket{folder_ / std::string(100, 'x')}; }, fails_saying("107 bytes"));
}

}  // namespace
}  // namespace cuckoowall
