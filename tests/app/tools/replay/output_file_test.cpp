#include "app/tools/replay/output_file.h"

#include <gmock/gmock.h>

#include "tests/support/temporary_folder.h"

namespace cuckoowall {
namespace {

TEST(OutputFile, ReplacesTheEarlierFileOnlyWhenPublished) {
  const TemporaryFolder folder;
  folder.write("a", "old");
  OutputFile file(folder.path() / "a");
  file.buffer() += "new";
  file.complete();
  EXPECT_EQ(folder.read("a"), "old");
  file.publish();
  EXPECT_EQ(folder.read("a"), "new");
  EXPECT_THAT(folder.names(), testing::ElementsAre("a"));
}

TEST(OutputFile, LeavesNothingOfItsOwnIfNeverPublished) {
  const TemporaryFolder folder;
  folder.write("a.1.partial", "someone else's");
  {
    OutputFile file(folder.path() / "a");
    file.buffer() += "new";
    file.complete();
  }
  EXPECT_THAT(folder.names(), testing::ElementsAre("a.1.partial"));
  EXPECT_EQ(folder.read("a.1.partial"), "someone else's");
}

TEST(OutputFile, DoesNotWriteThroughALinkToAnotherFile) {
  const TemporaryFolder folder;
  folder.write("precious", "kept");
  std::filesystem::create_symlink("precious", folder.path() / "a");
  OutputFile file(folder.path() / "a");
  file.buffer() += "new";
  file.complete();
  file.publish();
  EXPECT_EQ(folder.read("precious"), "kept");
  EXPECT_EQ(folder.read("a"), "new");
}

}  // namespace
}  // namespace cuckoowall
