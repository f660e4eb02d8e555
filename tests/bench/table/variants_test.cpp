#include "bench/table/variants.h"

#include "tests/core/table/model.h"

namespace cuckoowall::bench {
namespace {

using cuckoopp::testing::expect_agreement_with_model;

TEST(Variants, OptimisticAgreesWithTheModel) { expect_agreement_with_model<4, OptimisticPolicy>(); }

TEST(Variants, PessimisticAgreesWithTheModel) {
  expect_agreement_with_model<4, PessimisticPolicy>();
}

TEST(Variants, HortonAgreesWithTheModel) { expect_agreement_with_model<4, HortonPolicy>(); }

TEST(Variants, ThePapersFilterAgreesWithTheModel) {
  expect_agreement_with_model<4, PaperFilterPolicy>();
}

TEST(Variants, TwoSlotBucketsAgreeWithTheModel) {
  expect_agreement_with_model<4, NarrowPolicy<2>>(0.75);
}

}  // namespace
}  // namespace cuckoowall::bench
