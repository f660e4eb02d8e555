#pragma once

#include <string>

#include "app/dataplane/dataplane.h"

namespace cuckoowall {

// One line that says what is running, and where.
std::string describe_start(Dataplane& dataplane);

// The totals of a run, in lines that each end in a newline.
std::string summarise(Dataplane& dataplane, const BufferAccount& buffers);

}  // namespace cuckoowall
