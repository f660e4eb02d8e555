#include "app/daemon/signals.h"

#include <pthread.h>

#include <initializer_list>

namespace cuckoowall {

Signals::Signals() {
  sigemptyset(&awaited_);
  for (const int signal : {SIGHUP, SIGINT, SIGTERM}) sigaddset(&awaited_, signal);
  pthread_sigmask(SIG_BLOCK, &awaited_, nullptr);
  // A closed pipe or a limit on file size is an error of one write, and no reason to stop traffic.
  for (const int signal : {SIGPIPE, SIGXFSZ}) std::signal(signal, SIG_IGN);
}

Signals::Wish Signals::wait() const {
  int signal = 0;
  sigwait(&awaited_, &signal);
  return signal == SIGHUP ? Wish::reload : Wish::stop;
}

}  // namespace cuckoowall
