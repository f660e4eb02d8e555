#include "bench/wire/program.h"

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <poll.h>
#include <pty.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <fstream>

#include "app/dataplane/dpdk/cpus.h"

namespace cuckoowall::bench {

RunningProgram::RunningProgram() {
  std::string pattern = std::filesystem::temp_directory_path() / "wire-XXXXXX";
  if (mkdtemp(pattern.data()) == nullptr) fail_to("make", pattern);
  folder_ = pattern;
}

// It delegates, so that the destructor runs if the rest throws.
RunningProgram::RunningProgram(const Program& program, const Recipe& recipe, uint32_t cpu)
    : RunningProgram() {
  PerSide<std::string> devices;
  for (const Side side : kSides) {
    devices[side] =
        fmt::format("net_memif_{},role=server,socket={},socket-abstract=no,mac={:02x}", name(side),
                    sockets()[side].string(), fmt::join(kOwnMacs[nth_interface(side, 0)], ":"));
  }
  if (program.forwarding == Forwarding::nat_router) {
    std::ofstream(folder_ / "rules.ini") << rule_file_for(recipe, devices, cpu);
    start({program.path, "run", "rules.ini"}, cpu);
    await("running as a");
    return;
  }
  // Like the box, it has bursts of 32 and ordinary pages.
  start({program.path, fmt::format("--lcores=(0,1)@{}", cpu), "--no-huge", "-m64", "--no-pci",
         "--no-shconf", "--no-telemetry", "--vdev=" + devices[Side::inside],
         "--vdev=" + devices[Side::outside], "--", "--forward-mode=io", "--total-num-mbufs=4096",
         "--no-mlockall", "--no-lsc-interrupt", "--disable-link-check"},
        cpu);
  await("Press enter to exit");
}

RunningProgram::~RunningProgram() {
  if (process_ > 0) {
    kill(process_, SIGKILL);
    waitpid(process_, nullptr, 0);
  }
  std::error_code ignored;
  std::filesystem::remove_all(folder_, ignored);
}

PerSide<std::filesystem::path> RunningProgram::sockets() const {
  return {{folder_ / "inside.sock", folder_ / "outside.sock"}};
}

// On a terminal, because testpmd holds its output back from a pipe, and ends when its input does.
void RunningProgram::start(std::vector<std::string> words, uint32_t cpu) {
  std::vector<char*> arguments;
  arguments.reserve(words.size() + 1);
  for (std::string& word : words) arguments.push_back(word.data());
  arguments.push_back(nullptr);
  int terminal = -1;
  process_ = forkpty(&terminal, nullptr, nullptr, nullptr);
  if (process_ < 0) fail_to("start", words.front());
  if (process_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (confine_this_thread({&cpu, 1}) && chdir(folder_.c_str()) == 0)
      execvp(arguments.front(), arguments.data());
    std::perror(arguments.front());
    _exit(1);
  }
  terminal_ = File(terminal);
}

void RunningProgram::await(std::string_view sign) const {
  const Deadline end = deadline_in(std::chrono::seconds(120));
  std::string output;
  while (output.find(sign) == std::string::npos) {
    std::array<char, 4096> part;
    const ssize_t size = poll_until(terminal_, POLLIN, end)
                             ? read(terminal_.descriptor(), part.data(), part.size())
                             : 0;
    if (size <= 0) throw Error::failed("it did not start:\n" + output);
    output.append(part.data(), size);
  }
}

}  // namespace cuckoowall::bench
