#pragma once

// What the tests of leases, helpers and tunnels in a whole box share.

#include <gmock/gmock.h>

#include "tests/pipeline/office.h"
#include "tests/services/messages.h"

namespace cuckoowall::test {

inline const std::string kBoxPort = "10.0.0.1:5351";
inline const std::string kPublic = "203.0.113.1";
inline const std::string kRemote = "198.51.100.1";
inline const std::string kRemote64 = "[2001:db8:64::c633:6401]";
inline const std::string kPcp = "pcp = yes\n";
inline const std::string kPortless = "portless = yes\n";
inline const std::string kHelpers = "[firewall]\nhelpers = ftp, tftp\n";
inline const std::string kNat64 = "[nat64]\nprefix = 2001:db8:64::/96\n";

// It ends inside [nat].
inline std::string gateway_rules(const std::string& pool = kPublic) {
  return "[system]\nmax_flows = 4K\nmax_flows_v6 = 1K\n"
         "[inside]\naddress = 10.0.0.1/16, fd00::1/48\n"
         "[outside]\naddress = 192.0.2.2/24, 2001:db8:f::2/64\n"
         "gateway = 192.0.2.254, 2001:db8:f::1\n[nat]\npool = " +
         pool + "\n";
}

inline std::string forward_to(const std::string& protocol, const std::string& external,
                              const std::string& internal) {
  return "[forward server]\nprotocol = " + protocol + "\nexternal = " + external +
         "\ninternal = " + internal + "\n";
}

// Lets time pass, and ends what has expired.
inline void let_pass(Box& box, std::chrono::seconds time) {
  box.wait(time);
  for (Pipeline& worker : box.cluster().workers()) worker.reclaim_expired();
}

inline void reload_and_recheck(Box& box, const std::string& rules) {
  box.reload(rules);
  while (std::ranges::any_of(box.cluster().workers(), &Pipeline::is_rechecking)) box.wait(1ms);
}

}  // namespace cuckoowall::test
