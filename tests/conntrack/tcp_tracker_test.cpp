#include "conntrack/tcp_tracker.h"

#include <gtest/gtest.h>

#include <random>

namespace cuckoowall {
namespace {

using namespace tcp_flag;
using enum TcpCheck;

struct Says {
  int flags = kAck;
  uint32_t seq = 0;  // relative to the sender's initial number
  uint32_t ack = 0;  // and to the receiver's
  uint32_t data = 0;
  uint16_t window = 1000;
  int shift = -1;
};

// Each dialogue also runs with initial numbers from which it crosses 2^31 and 2^32.
class Tcp : public testing::TestWithParam<uint32_t> {
 protected:
  TcpCheck client(const Says& says) { return send(Peer::host, says); }
  TcpCheck server(const Says& says) { return send(Peer::remote, says); }
  TcpPhase phase() const { return state_.phase(); }

  void open(const Says& says = {kSyn}) {
    start_tcp(state_, syn_, Peer::host, segment(Peer::host, says));
  }

  void establish(int client_shift = -1, int server_shift = -1) {
    open({.flags = kSyn, .shift = client_shift});
    ASSERT_EQ(server({.flags = kSyn | kAck, .ack = 1, .shift = server_shift}), counts);
    ASSERT_EQ(phase(), TcpPhase::opening);
    ASSERT_EQ(client({kAck, 1, 1}), counts);
    ASSERT_EQ(phase(), TcpPhase::established);
  }

 private:
  static Segment segment(Peer from, const Says& says) {
    const PerPeer<Sequence> initial{{Sequence{GetParam()}, Sequence{GetParam() - 7}}};
    return {initial[from] + says.seq,
            initial[other(from)] + says.ack,
            says.data + ((says.flags & (kSyn | kFin)) != 0),
            says.window,
            static_cast<uint8_t>(says.flags),
            static_cast<uint8_t>(says.shift + 1)};
  }

  TcpCheck send(Peer from, const Says& says) {
    const TcpState before = state_;
    const TcpCheck check = track_tcp(state_, syn_, Peer::host, from, segment(from, says));
    if (check != counts && check != passes) {
      EXPECT_EQ(state_, before);
    }
    if (TcpState quick = before; before.phase() == TcpPhase::established &&
                                 track_established(quick, from, segment(from, says))) {
      EXPECT_EQ(check, counts);
      EXPECT_EQ(quick, state_);
    }
    if (TcpState quick = before; track_ack(quick, from, segment(from, says)) ||
                                 track_syn_ack(quick, from, segment(from, says))) {
      EXPECT_EQ(check, counts);
      EXPECT_EQ(quick, state_);
    }
    return check;
  }

  TcpState state_;
  LatestSyn syn_;
};
INSTANTIATE_TEST_SUITE_P(Numbers, Tcp, testing::Values(1'000'000, 0x7fff'ff00, 0xffff'ff00));

TEST_P(Tcp, OpeningAcceptsOnlyAnswersToItsSyn) {
  open();
  EXPECT_EQ(server({kSyn | kAck, 0, 0}), bad_ack);
  EXPECT_EQ(server({kSyn | kAck, 0, 2}), bad_ack);
  EXPECT_EQ(server({kRst}), bad_ack);
  EXPECT_EQ(server({kAck, 1, 1, 10}), bad_state);
  EXPECT_EQ(client({kAck, 1, 1}), bad_state);
  EXPECT_EQ(server({kRst | kAck, 0, 1}), counts);
  EXPECT_EQ(phase(), TcpPhase::closing);
}

TEST_P(Tcp, OpeningCompletesOnlyWithTheServersNumber) {
  open();
  server({kSyn | kAck, 0, 1});
  EXPECT_EQ(client({kAck, 1, 0}), bad_ack);
  EXPECT_EQ(client({kAck, 1, 2}), bad_ack);
  EXPECT_EQ(client({kAck, 1, 1, 100}), counts);
}

TEST_P(Tcp, OpeningPassesRetransmissionsAndANewCookie) {
  open();
  EXPECT_EQ(client({kSyn}), counts);
  EXPECT_EQ(server({kSyn | kAck, 0, 1}), counts);
  EXPECT_EQ(client({kSyn}), passes);
  EXPECT_EQ(server({kSyn | kAck, 0, 1}), counts);
  EXPECT_EQ(server({kSyn | kAck, 900'000, 1}), counts);
  EXPECT_EQ(client({kAck, 1, 900'001}), counts);
  EXPECT_EQ(server({kSyn | kAck, 900'000, 1}), passes);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, OpeningPassesAChallengeAckAndTheResetThatAnswersIt) {
  open();
  EXPECT_EQ(server({kAck, 555'555, 777'777}), passes);
  EXPECT_EQ(client({kRst, 777'000}), bad_window);
  EXPECT_EQ(client({kRst, 777'777}), counts);
  EXPECT_EQ(client({kSyn}), reopens);
}

TEST_P(Tcp, OpensSimultaneously) {
  open();
  EXPECT_EQ(server({kSyn}), counts);
  EXPECT_EQ(server({kSyn}), passes);
  EXPECT_EQ(client({kSyn | kAck, 0, 1}), counts);
  EXPECT_EQ(server({kSyn | kAck, 0, 1}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
  EXPECT_EQ(server({kAck, 1, 1, 500}), counts);
}

TEST_P(Tcp, FastOpenMayBeAcceptedOrRefused) {
  open({kSyn, 0, 0, 100});
  EXPECT_EQ(server({kSyn | kAck, 0, 101}), counts);
  EXPECT_EQ(server({kAck, 1, 101, 500}), counts);
  EXPECT_EQ(client({kAck, 101, 1}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);

  open({kSyn, 0, 0, 100});
  EXPECT_EQ(server({kSyn | kAck, 0, 1}), counts);
  EXPECT_EQ(client({kAck, 1, 1, 100}), counts);
  EXPECT_EQ(server({kAck, 1, 101}), counts);
}

TEST_P(Tcp, FastOpenIsAcceptedAfterARetryWithoutTheData) {
  open({kSyn, 0, 0, 100});
  EXPECT_EQ(client({kSyn}), counts);
  EXPECT_EQ(server({kSyn | kAck, 0, 101}), counts);
  EXPECT_EQ(client({kAck, 101, 1}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, OpeningKeepsAScaleOfferThatARetryLeftOut) {
  open({.flags = kSyn, .shift = 7});
  EXPECT_EQ(client({kSyn}), counts);
  EXPECT_EQ(server({.flags = kSyn | kAck, .ack = 1, .shift = 3}), counts);
  EXPECT_EQ(client({kAck, 1, 1}), counts);
  EXPECT_EQ(server({kAck, 127'000, 1, 100}), counts);
}

TEST_P(Tcp, OpeningScalesAfterALostCookieThatDidNot) {
  open({.flags = kSyn, .shift = 7});
  EXPECT_EQ(server({kSyn | kAck, 900'000, 1}), counts);
  EXPECT_EQ(server({.flags = kSyn | kAck, .ack = 1, .shift = 3}), counts);
  EXPECT_EQ(client({kAck, 1, 1}), counts);
  EXPECT_EQ(server({kAck, 127'000, 1, 100}), counts);
}

TEST_P(Tcp, OpeningMayBeRefusedAfterALostAnswer) {
  open();
  server({kSyn | kAck, 0, 1});
  client({kSyn});
  EXPECT_EQ(server({kRst | kAck, 900'000, 2}), bad_window);
  EXPECT_EQ(server({kRst | kAck, 900'000, 1}), counts);
  EXPECT_EQ(phase(), TcpPhase::closing);
}

TEST_P(Tcp, EstablishedSurvivesASegmentAcrossTheWindowsEdge) {
  establish();
  client({.flags = kAck, .seq = 1, .ack = 1, .window = 0xffff});
  EXPECT_EQ(server({kAck, 65'000, 1, 9000}), counts);
  EXPECT_EQ(client({kAck, 1, 1}), counts);
  EXPECT_EQ(server({kAck, 1, 1, 10}), counts);
  EXPECT_EQ(client({kAck, 1, 11}), counts);
  EXPECT_EQ(client({kAck, 1, 74'001}), bad_ack);
}

TEST_P(Tcp, EstablishedKeepsDataInsideTheWindow) {
  establish();
  EXPECT_EQ(client({kAck, 1502, 1, 500}), bad_window) << "more than a window too far";
  EXPECT_EQ(client({kAck, 501, 1, 500}), counts) << "out of order";
  EXPECT_EQ(server({kAck, 1, 1002}), bad_ack);
  EXPECT_EQ(server({kAck, 1, 1}), counts) << "a duplicate, as with SACK";
  EXPECT_EQ(client({kAck, 1, 1, 500}), counts) << "a retransmission";
  EXPECT_EQ(server({kAck, 1, 1001}), counts);
  EXPECT_EQ(client({kAck, 1001, 1, 1000}), counts);
  EXPECT_EQ(client({kAck, 1, 1, 500}), passes) << "acknowledged a window ago";
  EXPECT_EQ(server({kAck, 1, static_cast<uint32_t>(-70'000)}), passes);
  EXPECT_EQ(client({kAck, 0xb000'0000, 1, 500}), bad_window) << "older than any window";
  EXPECT_EQ(server({kAck, 1, 0xb000'0000}), bad_ack);
}

TEST_P(Tcp, EstablishedPassesAnOverrunWithoutMovingTheWindow) {
  establish();
  EXPECT_EQ(server({kAck, 1001, 1, 1000}), passes);
  EXPECT_EQ(server({kAck, 2001, 1, 1}), bad_window);
  EXPECT_EQ(server({kAck, 1001, 2, 1000}), bad_window) << "it acknowledges what was never sent";
  EXPECT_EQ(server({kRst, 2002}), bad_window);
  EXPECT_EQ(server({kRst, 2001}), passes) << "an abort, which the receiver may challenge";
  EXPECT_EQ(phase(), TcpPhase::established);
  EXPECT_EQ(server({kFin | kAck, 1500, 1}), passes);
  EXPECT_EQ(client({kFin | kAck, 1, 2001}), counts) << "the receiver took it after all";
  EXPECT_EQ(phase(), TcpPhase::established) << "that FIN did not count";
}

TEST_P(Tcp, EstablishedLearnsWindowsFromTheAcksThatFollowAnOverrun) {
  establish();
  EXPECT_EQ(server({kAck, 1001, 1, 500}), passes);
  EXPECT_EQ(server({.flags = kAck, .seq = 1502, .ack = 1, .window = 9000}), passes);
  EXPECT_EQ(client({kAck, 8001, 1, 1000}), bad_window) << "that one was beyond the overrun";
  EXPECT_EQ(server({.flags = kAck, .seq = 1501, .ack = 1, .window = 9000}), counts);
  EXPECT_EQ(client({kAck, 8001, 1, 1000}), counts);
}

TEST_P(Tcp, EstablishedScalesWindowsOnlyIfBothOffered) {
  establish(7, 3);
  EXPECT_EQ(client({kAck, 7001, 1, 100}), bad_window) << "a SYN's window is not scaled";
  server({kAck, 1, 1});
  EXPECT_EQ(client({kAck, 7001, 1, 100}), counts);
  EXPECT_EQ(client({kAck, 8001, 1, 100}), passes);
  EXPECT_EQ(client({kAck, 16'001, 1, 100}), bad_window);
  EXPECT_EQ(server({kAck, 127'000, 1, 100}), counts);
  establish(7, -1);
  EXPECT_EQ(server({kAck, 1001, 1, 100}), passes);
  EXPECT_EQ(server({kAck, 2001, 1, 100}), bad_window);
}

TEST_P(Tcp, EstablishedPassesKeepAlivesAndZeroWindowProbes) {
  establish();
  client({kAck, 1, 1, 1000});
  server({kAck, 1, 1001, 0, 0});
  EXPECT_EQ(client({kAck, 1000, 1}), counts);
  EXPECT_EQ(client({kAck, 1000, 1, 1}), counts);
  EXPECT_EQ(client({kAck, 1001, 1, 1}), counts);
  EXPECT_EQ(client({kAck, 1002, 1}), counts);
  EXPECT_EQ(client({kAck, 1002, 1, 1}), passes);
}

TEST_P(Tcp, EstablishedSurvivesASynThatTheServerChallenges) {
  establish();
  EXPECT_EQ(server({kSyn, 900'000}), bad_state);
  EXPECT_EQ(client({kSyn, 900'000}), passes);
  EXPECT_EQ(server({kAck, 1, 1}), counts);
  EXPECT_EQ(client({kAck, 1, 1, 10}), counts);
}

TEST_P(Tcp, EstablishedStartsAfreshWhenBothEndsHave) {
  establish();
  EXPECT_EQ(server({kSyn | kAck, 500'000, 1}), bad_window);
  EXPECT_EQ(client({kSyn, 900'000}), passes);
  EXPECT_EQ(server({kSyn | kAck, 500'000, 900'001}), counts);
  EXPECT_EQ(client({kAck, 900'001, 500'001, 10}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, EstablishedStartsAfreshForAClientThatRepeatsItsNumber) {
  establish();
  client({kAck, 1, 1, 500});
  EXPECT_EQ(client({kSyn}), passes);
  EXPECT_EQ(server({kSyn | kAck, 500'000, 1}), counts);
  EXPECT_EQ(client({kAck, 1, 500'001, 10}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, EstablishedStartsAfreshWithFastOpen) {
  establish();
  EXPECT_EQ(client({kSyn, 900'000, 0, 100}), passes);
  EXPECT_EQ(server({kSyn | kAck, 500'000, 950'000}), bad_window);
  EXPECT_EQ(server({kSyn | kAck, 500'000, 900'101}), counts);
  EXPECT_EQ(server({kAck, 500'001, 900'101, 10}), counts);
  EXPECT_EQ(client({kAck, 900'101, 500'011}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, EstablishedSurvivesLateCopiesOfItsHandshake) {
  establish();
  server({kAck, 1, 1, 500});
  EXPECT_EQ(client({kSyn}), passes);
  EXPECT_EQ(server({kSyn | kAck, 0, 1}), passes);
  EXPECT_EQ(client({kAck, 1, 501}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, EstablishedSurvivesItsHandshakeRepeatedManyWindowsLater) {
  establish();
  for (uint32_t sent = 1; sent < 100'000; sent += 1000) {
    ASSERT_EQ(server({kAck, sent, sent, 1000}), counts);
    ASSERT_EQ(client({kAck, sent, sent + 1000, 1000}), counts);
  }
  EXPECT_EQ(client({kSyn}), passes);
  EXPECT_EQ(server({kSyn | kAck, 0, 1}), bad_window);
  EXPECT_EQ(server({kAck, 100'001, 100'001, 10}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, EstablishedDropsASynFromTheServerWhateverItsNumber) {
  establish();
  server({kAck, 1, 1, 500});
  EXPECT_EQ(server({kSyn}), bad_state);
  EXPECT_EQ(server({kSyn, 400}), bad_state);
}

TEST_P(Tcp, AResetAtTheSynsOwnNumberIsStale) {
  open();
  EXPECT_EQ(client({kRst, 0}), bad_window);
  EXPECT_EQ(phase(), TcpPhase::opening);
  EXPECT_EQ(client({kRst, 1}), counts);
}

TEST_P(Tcp, AnInexactResetPassesButOnlyTheAnswerToTheChallengeCounts) {
  establish();
  EXPECT_EQ(server({kRst, 500}), passes);
  EXPECT_EQ(phase(), TcpPhase::established);
  EXPECT_EQ(client({kSyn, 900'000}), passes) << "it does not replace the connection";
  EXPECT_EQ(client({kAck, 1, 1}), counts);
  EXPECT_EQ(server({kRst, 1}), counts);
  EXPECT_EQ(phase(), TcpPhase::closing);
}

TEST_P(Tcp, AResetBelowWhatWasAcknowledgedIsDroppedUntilTheClose) {
  establish();
  server({kAck, 1, 1, 600});
  client({kAck, 1, 301});
  EXPECT_EQ(server({kRst, 300}), bad_window);
  EXPECT_EQ(server({kRst, 302}), passes);
  EXPECT_EQ(phase(), TcpPhase::established);
  EXPECT_EQ(server({kRst, 601}), counts);
  EXPECT_EQ(server({kRst, 300}), passes);
}

TEST_P(Tcp, AResetCountsAtTheLastAcknowledgementOrAtAFinsNumber) {
  establish();
  server({kAck, 1, 1, 600});
  EXPECT_EQ(server({kRst, 1}), counts) << "the data was lost, and the server has restarted";
  establish();
  server({kFin | kAck, 1, 1, 600});
  client({kAck, 1, 602});
  EXPECT_EQ(server({kRst, 601}), counts);
}

TEST_P(Tcp, ResetsCountOnlyInsideTheWindowAndOnlyUntilTheSenderSpeaks) {
  establish();
  EXPECT_EQ(server({kRst, 5000}), bad_window);
  EXPECT_EQ(server({kRst | kAck, 1, 99}), bad_ack);
  EXPECT_EQ(server({kRst, 1}), counts);
  EXPECT_EQ(client({kAck, 1, 1}), counts) << "still in flight";
  EXPECT_EQ(phase(), TcpPhase::closing);
  EXPECT_EQ(server({kAck, 1, 1, 10}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, HalfClosedStaysEstablishedUntilTheSecondFin) {
  establish();
  EXPECT_EQ(client({kFin | kAck, 1, 1}), counts);
  EXPECT_EQ(server({kAck, 1, 2, 800}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
  EXPECT_EQ(server({kFin | kAck, 801, 2}), counts);
  EXPECT_EQ(client({kAck, 2, 802}), counts);
  EXPECT_EQ(phase(), TcpPhase::closing);
  EXPECT_EQ(client({kSyn, 70'000}), reopens);
}

TEST_P(Tcp, ClosingSurvivesASynUntilAllDataIsAcknowledged) {
  establish();
  client({kFin | kAck, 1, 1});
  server({kFin | kAck, 1, 2, 800});
  EXPECT_EQ(client({kSyn, 70'000}), passes);
  EXPECT_EQ(server({kSyn, 70'000}), bad_state);
  EXPECT_EQ(server({kFin | kAck, 1, 2, 800}), counts) << "the first was lost";
  EXPECT_EQ(client({kAck, 2, 802}), counts);
  EXPECT_EQ(server({kSyn, 70'000}), reopens);
}

TEST_P(Tcp, ClosingStartsAfreshIfTheLastAckWasMissedAndTheServerAgrees) {
  establish();
  client({kFin | kAck, 1, 1});
  server({kFin | kAck, 1, 2, 800});
  EXPECT_EQ(client({kSyn, 70'000}), passes);
  EXPECT_EQ(server({kSyn | kAck, 500'000, 70'001}), counts);
  EXPECT_EQ(client({kAck, 70'001, 500'001, 10}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
}

TEST_P(Tcp, ClosingDoesNotWaitForTheAckOfABareFin) {
  establish();
  client({kFin | kAck, 1, 1});
  server({kFin | kAck, 1, 2});
  EXPECT_EQ(client({kSyn, 70'000}), reopens);
}

// `send` holds each quick case against the whole tracker.
TEST_P(Tcp, QuickCasesAgreeWithTheTrackerInAnyDialogue) {
  constexpr int kFlags[] = {kSyn, kSyn | kAck, kSyn | kAck, kAck, kAck, kAck, kFin | kAck, kRst};
  constexpr uint32_t kNumbers[] = {0, 1, 1, 1, 1, 2, 11, 1001, 1002, 70'000};
  std::mt19937 random(1);
  const auto any = [&](int flags) {
    return Says{
        flags,
        (flags & kSyn) != 0 && random() % 4 != 0 ? 0 : kNumbers[random() % std::size(kNumbers)],
        kNumbers[random() % std::size(kNumbers)],
        random() % 4 == 0 ? 10U : 0U,
        static_cast<uint16_t>(random() % 8 == 0 ? 0 : 1000),
        (flags & kSyn) != 0 ? static_cast<int>(random() % 3) - 1 : -1};
  };
  size_t established = 0;
  for (int dialogue = 0; dialogue < 4000 && !HasFailure(); ++dialogue) {
    open(any(dialogue % 8 == 0 ? kAck : kSyn));
    for (int turn = 0; turn < 16; ++turn) {
      const Says says = any(kFlags[random() % std::size(kFlags)]);
      random() % 2 == 0 ? client(says) : server(says);
      established += phase() == TcpPhase::established;
    }
  }
  EXPECT_GT(established, 1000U);
}

TEST_P(Tcp, MidstreamLearnsWhatWasInFlight) {
  open({kAck, 100, 100, 10});
  EXPECT_EQ(client({kAck, 110, 3000}), counts);
  EXPECT_EQ(server({kAck, 0x5000'0000, 110}), bad_window);
  EXPECT_EQ(server({kAck, 200'000, 5000, 1000}), counts);
  EXPECT_EQ(phase(), TcpPhase::established);
  EXPECT_EQ(client({kAck, 5000, 201'001}), bad_ack);
}

}  // namespace
}  // namespace cuckoowall
