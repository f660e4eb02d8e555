#pragma once

// A set file that is a table, as spreadsheets and databases export it: CSV or TSV with an optional
// header, whose addresses are in one column or in two. Every other column is ignored.

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/net/address.h"
#include "core/net/range_set.h"

namespace cuckoowall {

// Splits text into rows of cells (RFC 4180), and skips comments and empty rows.
class RowReader {
 public:
  RowReader(std::string_view text, char delimiter) : rest_(text), delimiter_(delimiter) {}

  // Moves to the next row, and returns false at the end.
  bool next();

  uint32_t line() const { return line_; }                                // where the row starts
  const std::vector<std::string_view>& cells() const { return cells_; }  // trimmed and unquoted
  std::string_view cell(size_t column) const {
    return column < cells_.size() ? cells_[column] : "";
  }
  bool has_stray_quote() const { return has_stray_quote_; }

 private:
  void read_row();
  std::optional<std::string_view> take_quoted_cell();
  std::string_view take_plain_cell();

  std::string_view rest_;
  char delimiter_;
  uint32_t line_ = 0;
  uint32_t next_line_ = 1;
  std::vector<std::string_view> cells_;
  bool has_stray_quote_ = false;
};

class AddressTable {
 public:
  // Gives nothing if the text has neither a header nor further columns, and so is a plain list.
  static std::optional<AddressTable> find(std::string_view text);

  // Why the columns could be read in two ways, or nothing if the rows can be read.
  const std::string& doubt() const { return doubt_; }

  // Moves to the next row, and returns false at the end.
  bool next_row();

  // Of the current row; before `next_row`, of the first one.
  uint32_t line() const { return line_; }

  // The current row's addresses. Throws ValueError.
  Range<Address> addresses() const;

 private:
  // What the rows have in one column.
  struct Column {
    size_t addresses = 0;  // cells that are, or try to be, an address, prefix or range
    size_t numbers = 0;    // cells that are large enough to be an address in decimal
    size_t others = 0;
  };

  enum class Layout : uint8_t { one_column, first_and_last, network_and_mask };

  explicit AddressTable(const RowReader& rows) : rows_(rows) {}

  bool read_header();
  std::vector<Column> survey() const;
  std::vector<size_t> address_columns(const std::vector<Column>& columns) const;
  void choose_by_header(const std::vector<size_t>& candidates);
  void choose_by_content(const std::vector<size_t>& candidates);
  bool rows_look_like_ranges() const;
  void check_for_sizes(size_t width);
  std::string describe(size_t column) const;

  RowReader rows_;
  uint32_t line_ = 0;
  std::vector<std::string_view> header_;  // empty: none
  Layout layout_ = Layout::one_column;
  size_t first_ = 0;   // the column of the address, the first address or the network
  size_t second_ = 0;  // that of the last address or the mask
  bool is_decimal_ = false;
  std::string doubt_;
};

// Whether the range starts and ends where subnets of eight or more addresses do. Two hosts that
// are listed side by side seldom do that.
bool spans_subnets(const Range<Address>& range);

}  // namespace cuckoowall
