#include "app/support/memory.h"

#include <gtest/gtest.h>

#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

class MachineMemory : public testing::Test {
 protected:
  MachineMemory() {
    root_.write("proc/meminfo",
                "MemTotal:  800 kB\nMemAvailable:  500 kB\nHugePages_Free:  3\n"
                "Hugepagesize:  2048 kB\n");
  }

  TemporaryFolder root_;
};

TEST_F(MachineMemory, IsTheKernelsFigureWithoutLimits) {
  root_.write("proc/self/cgroup", "0::/a\n");
  root_.write("sys/fs/cgroup/a/memory.max", "max\n");
  EXPECT_EQ(available_memory(root_.path()), 500 * 1024);
  EXPECT_EQ(total_memory(root_.path()), 800 * 1024);
  EXPECT_EQ(free_hugepage_memory(root_.path()), 6U << 20);
}

TEST_F(MachineMemory, ObeysAGroupFurtherUpAndCountsItsCacheAsFree) {
  root_.write("proc/self/cgroup", "0::/a/b\n");
  root_.write("sys/fs/cgroup/a/b/memory.max", "9000\n");
  root_.write("sys/fs/cgroup/a/memory.max", "5000\n");
  root_.write("sys/fs/cgroup/a/memory.current", "4000\n");
  root_.write("sys/fs/cgroup/a/memory.stat", "anon 1000\ninactive_file 3000\n");
  EXPECT_EQ(available_memory(root_.path()), 4000);
  EXPECT_EQ(total_memory(root_.path()), 5000);
}

TEST_F(MachineMemory, FindsAContainersVersion1GroupAtTheMountPoint) {
  root_.write("proc/self/cgroup", "5:cpu:/x\n4:memory:/docker/abc\n");
  root_.write("sys/fs/cgroup/memory/memory.limit_in_bytes", "5000\n");
  root_.write("sys/fs/cgroup/memory/memory.usage_in_bytes", "6000\n");
  EXPECT_EQ(available_memory(root_.path()), 0);
}

TEST_F(MachineMemory, IsUnknownWithoutProc) {
  EXPECT_EQ(available_memory(root_.path() / "nothing"), std::nullopt);
}

}  // namespace
}  // namespace cuckoowall
