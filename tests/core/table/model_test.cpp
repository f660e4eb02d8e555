#include "tests/core/table/model.h"

namespace cuckoopp::testing {
namespace {

struct PortableTimedPolicy : TimedPolicy {
  using Simd = SimdPortable;
};

TEST(Model, AgreesWithTimers) { expect_agreement_with_model<4, TimedPolicy>(); }

TEST(Model, AgreesWithoutTimersOnLongKeys) { expect_agreement_with_model<11, DefaultPolicy>(); }

TEST(Model, AgreesWithThePortableTwin) { expect_agreement_with_model<3, PortableTimedPolicy>(); }

}  // namespace
}  // namespace cuckoopp::testing
