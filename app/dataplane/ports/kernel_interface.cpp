#include "app/dataplane/ports/kernel_interface.h"

#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>

namespace cuckoowall {
namespace {

class InterfaceQuery {
 public:
  explicit InterfaceQuery(const std::string& name) { name.copy(blank_.ifr_name, IFNAMSIZ - 1); }
  ~InterfaceQuery() { close(socket_); }
  InterfaceQuery(const InterfaceQuery&) = delete;
  InterfaceQuery& operator=(const InterfaceQuery&) = delete;

  std::optional<ifreq> ask(unsigned long command) const {
    ifreq request = blank_;
    return ioctl(socket_, command, &request) == 0 ? std::optional(request) : std::nullopt;
  }

  // All zeros if the driver does not say.
  template <class Answer>
  Answer ask_ethtool(uint32_t command) const {
    Answer answer{.cmd = command};
    ifreq request = blank_;
    request.ifr_data = reinterpret_cast<char*>(&answer);
    return ioctl(socket_, SIOCETHTOOL, &request) == 0 ? answer : Answer{};
  }

 private:
  ifreq blank_{};
  int socket_ = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);  // any family will do
};

}  // namespace

std::optional<KernelInterface> KernelInterface::find(const std::string& name) {
  const InterfaceQuery query(name);
  const auto flags = query.ask(SIOCGIFFLAGS);
  const auto mtu = query.ask(SIOCGIFMTU);
  const auto address = query.ask(SIOCGIFHWADDR);
  if (!flags || !mtu || !address) return std::nullopt;
  return KernelInterface{
      .is_ethernet = address->ifr_hwaddr.sa_family == ARPHRD_ETHER,
      .has_carrier = (flags->ifr_flags & IFF_RUNNING) != 0,
      .mtu = static_cast<uint32_t>(mtu->ifr_mtu),
      .channels =
          std::max(query.ask_ethtool<ethtool_channels>(ETHTOOL_GCHANNELS).combined_count, 1U),
      .merges_frames = query.ask_ethtool<ethtool_value>(ETHTOOL_GGRO).data != 0 ||
                       (query.ask_ethtool<ethtool_value>(ETHTOOL_GFLAGS).data & ETH_FLAG_LRO) != 0};
}

}  // namespace cuckoowall
