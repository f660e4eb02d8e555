#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "app/tools/bench/station.h"

namespace cuckoowall::bench {

struct Case {
  std::string name;
  uint32_t workers = 1;
  std::function<Timing()> measure;
};

struct Row {
  std::string name;
  uint32_t workers = 1;
  double nanoseconds = 0;  // the median sample's, for a packet or an operation
  double fastest = 0;
  double slowest = 0;
  double burst_median = 0;  // nanoseconds, over all samples. 0 without bursts
  double burst_tail = 0;    // at 99.9%
};

// Takes a sample of each case in turn, again and again, so that a noisy moment hits them alike.
std::vector<Row> interleave(const std::vector<Case>& cases, size_t samples);

struct Results {
  uint64_t flows = 0;
  double bytes_per_flow = 0;
  std::vector<Row> rows;
};

// All that the workers' pipelines take, over the IPv4 flows that they can hold.
double bytes_per_flow(const Workload& workload);

std::string to_text(const Results& results);
std::string to_json(const Results& results);

}  // namespace cuckoowall::bench
