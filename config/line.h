#pragma once

// What stands on one line of a rule or set file: quotes, list items and a comment.
// Whatever could be read in two ways throws ValueError.

#include <string>
#include <string_view>

namespace cuckoowall {

struct CommentedText {
  std::string_view text;     // trimmed
  std::string_view comment;  // from its '#' or ';' on
  bool touching = false;     // no blank between the two
};

// A '#' or ';' outside quotes starts the comment.
CommentedText split_comment(std::string_view line);

// Throws unless the text is printable UTF-8.
void require_printable(std::string_view text);

// Throws if the comment may be more items, as in "25;587".
void require_no_hidden_items(const CommentedText& list);

// Whether a comment that is properly set apart still looks like items, as in "25 ; 587".
bool comment_resembles_items(const CommentedText& list);

// A single value, without its quotes or a trailing comma.
std::string_view unquoted(std::string_view text);

// The reverse: quotes the value if it would not otherwise be read back as it is.
std::string quoted_if_needed(std::string_view value);

// Removes the first item from a list and returns it; an empty item is the end. Commas, blanks and
// quotes separate items, except for blanks around the '-' of a range or the '/' of a prefix.
std::string_view take_item(std::string_view& list);

}  // namespace cuckoowall
