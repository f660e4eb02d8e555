#pragma once

#include <filesystem>
#include <span>
#include <string>
#include <string_view>

#include "app/tools/replay/observer.h"
#include "app/tools/replay/output_file.h"
#include "app/tools/replay/verdict_log.h"
#include "pipeline/policy.h"

namespace cuckoowall {

// The files that `-o` asks for. None of them shows before `publish`.
class OutputFolder final : public ReplayObserver {
 public:
  // Makes the folder if need be. Throws an Error if an output would replace one of `inputs`.
  OutputFolder(const std::filesystem::path& folder, std::span<const NamedFile> inputs,
               const Policy& policy);

  void decided(const InputFrame& frame, const Packet& packet) override;
  void replied(const InputFrame& cause, const Reply& reply) override;
  void logged(const Event& event) override;

  // summary.json comes last, so a folder that has one holds the whole of one run.
  void publish(std::string_view summary_json);

 private:
  OutputFile& sent_to(PortId egress) { return egress == kInsidePort ? to_inside_ : to_outside_; }
  void write_dropped(const InputFrame& frame, const Packet& packet);

  const Policy& policy_;
  std::filesystem::path folder_;
  OutputFile to_inside_;
  OutputFile to_outside_;
  OutputFile dropped_;
  OutputFile verdicts_;
  OutputFile events_;
  OutputFile summary_;
  VerdictLog verdict_log_;
  std::string comment_;
};

}  // namespace cuckoowall
