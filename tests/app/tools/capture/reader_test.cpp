#include "app/tools/capture/reader.h"

#include <gmock/gmock.h>
#include <zlib.h>

#include <vector>

#include "app/support/error.h"
#include "tests/app/tools/capture/file_builder.h"
#include "tests/app/tools/capture/memory_file.h"

namespace cuckoowall {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

constexpr FileBuilder kLittle{std::endian::little};
constexpr FileBuilder kBig{std::endian::big};

struct Contents {
  std::vector<std::string> frames;
  std::vector<int64_t> nanoseconds;
  bool cut_off = false;
  std::string error;
};

Contents read_all(const std::string& file) {
  Contents contents;
  try {
    CaptureReader reader(memory_file(file), "x.pcap");
    for (CapturedFrame frame; reader.read(frame);) {
      contents.frames.emplace_back(frame.bytes.begin(), frame.bytes.end());
      contents.nanoseconds.push_back(frame.time.time_since_epoch().count());
    }
    contents.cut_off = reader.is_cut_off();
  } catch (const Error& error) {
    EXPECT_EQ(error.status(), ExitStatus::bad_input);
    contents.error = error.what();
  }
  return contents;
}

std::string gzipped(const std::string& contents) {
  const File file = memory_file("");
  gzFile packer = gzdopen(dup(file.descriptor()), "wb");
  gzwrite(packer, contents.data(), contents.size());
  gzclose(packer);
  std::string packed(contents.size() + 100, '\0');
  packed.resize(pread(file.descriptor(), packed.data(), packed.size(), 0));
  return packed;
}

TEST(Pcap, ReadsBothByteOrdersAndTimeUnits) {
  for (const FileBuilder& b : {kLittle, kBig}) {
    const std::string records = b.record(2, 5, "one") + b.record(0xffffffff, 0, "");
    const Contents micro = read_all(b.pcap_header(0xa1b2c3d4) + records);
    EXPECT_THAT(micro.frames, ElementsAre("one", ""));
    EXPECT_THAT(micro.nanoseconds, ElementsAre(2'000'005'000, 4'294'967'295'000'000'000));
    EXPECT_EQ(read_all(b.pcap_header(0xa1b23c4d) + records).nanoseconds.at(0), 2'000'000'005);
  }
}

TEST(Pcap, SkipsTheExtraFieldsOfTheModifiedFormat) {
  const std::string record = kLittle.record(1, 0, "one").insert(16, 8, 'x');
  EXPECT_THAT(read_all(kLittle.pcap_header(0xa1b2cd34) + record + record).frames,
              ElementsAre("one", "one"));
}

TEST(Pcap, TakesFramesUpToTheLimitWhateverTheSnapLength) {
  const std::string largest(kMaxCapturedLength, 'x');
  const Contents contents = read_all(kLittle.pcap_header() + kLittle.record(0, 0, largest) +
                                     kLittle.record(0, 0, largest + 'x'));
  EXPECT_EQ(contents.frames, std::vector{largest});
  EXPECT_THAT(contents.error, HasSubstr("x.pcap: frame 2: the record is damaged or too large"));
}

TEST(Pcap, RefusesAnotherLinkTypeByName) {
  EXPECT_THAT(read_all(kLittle.pcap_header(0xa1b2c3d4, 105)).error, HasSubstr("IEEE802_11"));
  EXPECT_THAT(read_all(kLittle.pcap_header(0xa1b2c3d4, 60000)).error, HasSubstr("type 60000 is"));
}

TEST(Pcapng, GivesEachInterfaceItsOwnClock) {
  for (const FileBuilder& b : {kLittle, kBig}) {
    const std::string file = b.section() + b.interface(1) +
                             b.interface(1, b.option(2, "eth") + b.option(9, "\x09")) +
                             b.interface(1, b.option(9, "\x82") + b.option(14, b.number(100, 8))) +
                             b.packet(0, 7, "a") + b.packet(1, 7, "b") + b.packet(2, 7, "c");
    EXPECT_THAT(read_all(file).nanoseconds, ElementsAre(7000, 7, 101'750'000'000));
  }
}

TEST(Pcapng, ClampsTimesToWhatPcapCanHold) {
  const FileBuilder& b = kLittle;
  const std::string file = b.section() + b.interface(1, b.option(14, b.number(-5, 8))) +
                           b.packet(0, 0, "a") + b.packet(0, UINT64_MAX, "b");
  EXPECT_THAT(read_all(file).nanoseconds, ElementsAre(0, 4'294'967'295'999'999'999));
}

TEST(Pcapng, StartsAfreshInEachSection) {
  const std::string file = kLittle.section() + kLittle.interface(1) + kLittle.packet(0, 0, "a") +
                           kBig.section() + kBig.interface(101) + kBig.packet(0, 0, "b");
  EXPECT_THAT(read_all(file).frames, ElementsAre("a", testing::SizeIs(14 + 1)));
}

TEST(Pcapng, ReadsSimpleAndObsoleteBlocksAndSkipsOthersOfAnySize) {
  const FileBuilder& b = kBig;
  const Contents contents =
      read_all(b.section() + b.interface(1, "", 5) + b.block(0xbad, std::string(3 << 20, 'x')) +
               b.block(2, b.u16(0) + b.u16(9) + b.u32(0) + b.u32(4) + b.u32(3) + b.u32(3) + "old") +
               b.block(3, b.u32(3) + "new") + b.block(3, b.u32(60) + "short"));
  EXPECT_THAT(contents.frames, ElementsAre("old", "new", "short"));
  EXPECT_THAT(contents.nanoseconds, testing::Each(4000));
}

TEST(Pcapng, MindsAnotherLinkTypeOnlyWhenAFrameHasIt) {
  const FileBuilder& b = kLittle;
  const std::string file = b.section() + b.interface(1) + b.interface(127) + b.packet(0, 0, "a");
  EXPECT_EQ(read_all(file).error, "");
  EXPECT_THAT(read_all(file + b.packet(1, 0, "b")).error,
              HasSubstr("frame 2: link type 127 (IEEE802_11_RADIO"));
}

TEST(Pcapng, RefusesDamagedBlocks) {
  const FileBuilder& b = kLittle;
  const std::string good = b.packet(0, 0, "data");
  const std::pair<std::string, const char*> cases[] = {
      {b.packet(1, 0, "data"), "does not describe its interface"},
      {std::string(good).replace(4, 4, b.u32(0)), "claims 0 bytes"},
      {std::string(good).replace(4, 4, b.u32(0xfffffffc)), "claims 4294967292 bytes"},
      {std::string(good).replace(good.size() - 4, 4, b.u32(8)), "a block is damaged"},
      {std::string(good).replace(20, 4, b.u32(5)), "shorter than what it should hold"},
      {b.interface(1, b.u16(2) + b.u16(100)), "shorter than what it should hold"},
      {b.interface(1, b.option(9, "\x7f")), "time resolution"},
      {b.section().replace(8, 4, "oops"), "section header is damaged"},
  };
  for (const auto& [block, complaint] : cases) {
    EXPECT_THAT(read_all(b.section() + b.interface(1) + block).error, HasSubstr(complaint));
  }
}

TEST(Capture, CutAtAnyByteGivesTheWholeFramesBeforeTheCut) {
  const FileBuilder& b = kLittle;
  const std::pair<std::string, std::string> formats[] = {
      {b.pcap_header(), b.record(0, 0, "frame")},
      {b.section() + b.interface(1), b.packet(0, 0, "frame")}};
  for (const auto& [header, record] : formats) {
    const std::string records = record + record;
    for (size_t size = 0; size <= records.size(); ++size) {
      const Contents contents = read_all(header + records.substr(0, size));
      EXPECT_EQ(contents.error, "");
      EXPECT_EQ(contents.frames.size(), size / record.size());
      EXPECT_EQ(contents.cut_off, size % record.size() != 0);
    }
  }
}

TEST(Capture, SaysWhatElseAFileIs) {
  EXPECT_THAT(read_all("").error, HasSubstr("empty"));
  EXPECT_THAT(read_all("x").error, HasSubstr("not a pcap or pcapng capture"));
  EXPECT_THAT(read_all("[inside]\n").error, HasSubstr("not a pcap or pcapng capture"));
  EXPECT_THAT(read_all("\x28\xb5\x2f\xfd....").error, HasSubstr("zstd -dc"));
  EXPECT_THAT(read_all(kLittle.pcap_header().substr(0, 23)).error, HasSubstr("file header"));
}

TEST(Gzip, ReadsMembersOneAfterAnother) {
  const std::string file = gzipped(kLittle.pcap_header() + kLittle.record(0, 0, "a")) +
                           gzipped(kLittle.record(0, 0, "b"));
  EXPECT_THAT(read_all(file).frames, ElementsAre("a", "b"));
}

TEST(Gzip, TellsAnEarlyEndFromDamage) {
  std::string file = gzipped(kLittle.pcap_header() + kLittle.record(0, 0, "a"));
  const Contents cut = read_all(file.substr(0, file.size() - 1));
  EXPECT_THAT(cut.frames, ElementsAre("a"));
  EXPECT_TRUE(cut.cut_off);

  file[file.size() - 5] ^= 1;  // its CRC
  EXPECT_THAT(read_all(file).error, HasSubstr("gzip data is damaged"));
}

}  // namespace
}  // namespace cuckoowall
