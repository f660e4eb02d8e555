// prometheus-cpp has an HTTP server, but it gives each client one of a few threads for as long as
// the client likes. This one runs on Server, where a stalled client holds up neither a scrape nor
// a shutdown.

#include <fmt/core.h>

#include <sstream>

#include "app/daemon/metrics.h"

namespace cuckoowall {
namespace {

constexpr size_t kMaxHeaderLine = 8 << 10;
constexpr std::chrono::seconds kTimeForRequest{10};

// The request line, once the whole head has come.
std::optional<std::string> read_head(Connection& client) {
  const Deadline deadline = deadline_in(kTimeForRequest);
  std::optional<std::string> request = client.read_line(kMaxHeaderLine, deadline);
  while (request && !has_passed(deadline)) {
    const std::optional<std::string> field = client.read_line(kMaxHeaderLine, deadline);
    if (!field) break;
    if (field->empty() || *field == "\r") return request;
  }
  return std::nullopt;
}

}  // namespace

void serve_metrics(Connection& client, const std::function<Snapshot()>& take_snapshot) {
  const std::optional<std::string> request = read_head(client);
  if (!request) return;
  std::string method;
  std::string target;
  std::istringstream(*request) >> method >> target;

  const auto respond = [&](std::string_view status, std::string_view body) {
    client.write(
        fmt::format("HTTP/1.1 {}\r\n"
                    "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                    "Content-Length: {}\r\n"
                    "Allow: GET, HEAD\r\n"
                    "Connection: close\r\n\r\n{}",
                    status, body.size(), method == "HEAD" ? "" : body));
  };
  if (method != "GET" && method != "HEAD") {
    respond("405 Method Not Allowed", "Use GET.\n");
  } else if (target.substr(0, target.find('?')) != "/metrics") {
    respond("404 Not Found", "The metrics are at /metrics.\n");
  } else {
    respond("200 OK", to_metrics(take_snapshot()));
  }
}

}  // namespace cuckoowall
