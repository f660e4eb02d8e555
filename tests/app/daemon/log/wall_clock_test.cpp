#include "app/daemon/log/wall_clock.h"

#include <gtest/gtest.h>

#include <utility>

namespace cuckoowall {
namespace {

using namespace std::chrono_literals;

class WallClockTest : public ::testing::Test {
 protected:
  void wait(Time::duration time) {
    now_ += time;
    clock_.observe();
  }

  Time now_{1'700'000'000s};
  Time::duration offset_{};
  Time::duration preempted_for_{};  // once, just before the system clock is read
  WallClock clock_{{[this] { return now_; },
                    [this] { return (now_ += std::exchange(preempted_for_, {})) + offset_; }}};
};

TEST_F(WallClockTest, GivesEachTimeAsTheSystemClockShowedIt) {
  const Time first = now_;
  wait(1s);
  offset_ = 24h;
  wait(10ms);
  const Time second = now_;
  wait(1s);
  offset_ = -1h;
  wait(10ms);
  EXPECT_EQ(clock_.utc_of(first), first);
  EXPECT_EQ(clock_.utc_of(second), second + 24h);
  EXPECT_EQ(clock_.utc_of(now_), now_ - 1h);
}

TEST_F(WallClockTest, AnEventJustAfterAStepGetsTheNewTime) {
  offset_ = 1h;
  const Time event = now_ + 1ms;
  wait(10ms);
  EXPECT_EQ(clock_.utc_of(event), event + 1h);
}

TEST_F(WallClockTest, ReportsEachStepOnce) {
  offset_ = -5s;
  wait(10ms);
  EXPECT_EQ(clock_.take_step(), -5s);
  wait(10ms);
  EXPECT_EQ(clock_.take_step(), 0s);
}

TEST_F(WallClockTest, TakesNeitherRoundingNorPreemptionForAStep) {
  offset_ = 1ms;
  preempted_for_ = 3s;
  wait(10ms);
  EXPECT_EQ(clock_.utc_of(now_), now_);
}

}  // namespace
}  // namespace cuckoowall
