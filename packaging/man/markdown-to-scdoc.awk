# Turns docs/rules.md into the source of cuckoowall.ini(5). It knows only the Markdown that that page
# uses: headings, paragraphs, lists, code, links and tables. A table's rows become tagged paragraphs.

# Code becomes bold, emphasis underlined and a link its text, which may hold a [section]'s name.
# Whatever else scdoc would take for markup is escaped.
function inline(text,    result, link, i, c) {
  while (match(text, /\[([^][]|\[[^][]*\])*\]\([^)]*\)/)) {
    link = substr(text, RSTART + 1)
    text = substr(text, 1, RSTART - 1) substr(link, 1, index(link, "](") - 1) \
      substr(text, RSTART + RLENGTH)
  }
  for (i = 1; i <= length(text); i++) {
    c = substr(text, i, 1)
    result = result (c == "`" ? "*" : c == "*" ? "_" : c == "_" || c == "\\" ? "\\" c : c)
  }
  return result
}

function heading(text) {
  sub(/^#+ /, "", text)
  gsub(/`/, "", text)
  return text
}

# Of "| a | b | c |", a is the tag, c the paragraph, and b a remark named by its column.
function table_row(row,    cells, count) {
  count = split(substr(row, 3, length(row) - 4), cells, / \| /)
  if (!in_table++) {
    remark = tolower(cells[2])
    return
  }
  if (count == 3 && cells[2] != "required") cells[2] = remark ": " cells[2]
  print inline(cells[1] (count == 3 ? " (" cells[2] ")" : ""))
  print "\t" inline(cells[count]) "\n"
}

BEGIN { print "cuckoowall.ini(5)\n\n# NAME\n\ncuckoowall.ini - the rule file of cuckoowall\n" }
END { print "\n# SEE ALSO\n\n*cuckoowall*(8), /usr/share/cuckoowall/examples" }

/^```/ { in_code = !in_code; print "```"; next }
in_code { print ($0 == "" ? "" : "    " $0); next }
/^\|-/ { next }
/^\| / { table_row($0); next }
{ in_table = 0 }
/^# / { print "# DESCRIPTION"; next }
/^## / { print "# " toupper(heading($0)); next }
/^### / { print "## " heading($0); next }
{ sub(/^[0-9]+\. /, ". "); sub(/^   /, "  ") }
{ print inline($0) }
