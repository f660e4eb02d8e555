#pragma once

#include <cerrno>
#include <stdexcept>
#include <string>
#include <string_view>

namespace cuckoowall {

enum class ExitStatus : int {
  done = 0,
  failed = 1,     // while running
  bad_input = 2,  // the arguments, the rule file or an input file
};

// Ends a command. The message is printed to standard error after "cuckoowall: ", unless it is
// empty because the cause has been printed already.
class Error : public std::runtime_error {
 public:
  Error(ExitStatus status, const std::string& message)
      : std::runtime_error(message), status_(status) {}

  static Error bad_input(const std::string& message) { return {ExitStatus::bad_input, message}; }
  static Error failed(const std::string& message) { return {ExitStatus::failed, message}; }

  ExitStatus status() const { return status_; }

 private:
  ExitStatus status_;
};

// The system's words for an error number, such as "Permission denied".
std::string error_text(int number = errno);

// Throws an Error that reads "cannot ACTION SUBJECT: " and the meaning of errno.
[[noreturn]] void fail_to(std::string_view action, std::string_view subject);

// Prints "cuckoowall: warning: MESSAGE" to standard error.
void warn(std::string_view message);

// Prints a line to standard error, and does not mind if that fails.
void print_message(std::string_view line);

// Throws an Error if anything printed to standard output so far could not be written.
void flush_standard_output();

}  // namespace cuckoowall
