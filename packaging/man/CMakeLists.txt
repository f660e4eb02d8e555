find_program(SCDOC scdoc)
if(NOT SCDOC)
  message(WARNING "scdoc is not installed, so there will be no man pages")
  return()
endif()

# The rule file's page is made from the manual's, so that there is one reference to keep right.
set(reference ${PROJECT_SOURCE_DIR}/docs/rules.md)
set(converter ${CMAKE_CURRENT_SOURCE_DIR}/markdown-to-scdoc.awk)
add_custom_command(OUTPUT cuckoowall.ini.5.scd
                   COMMAND awk -f ${converter} ${reference} > cuckoowall.ini.5.scd
                   DEPENDS ${converter} ${reference} VERBATIM)

function(cuckoowall_man_page source section)
  cmake_path(GET source STEM LAST_ONLY page)
  add_custom_command(OUTPUT ${page}.gz
                     COMMAND ${SCDOC} < ${source} > ${page}
                     COMMAND gzip -9nf ${page}
                     DEPENDS ${source} VERBATIM)
  add_custom_target(man${section} DEPENDS ${page}.gz)
  add_dependencies(cuckoowall man${section})
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${page}.gz
          DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
endfunction()

cuckoowall_man_page(${CMAKE_CURRENT_BINARY_DIR}/cuckoowall.ini.5.scd 5)
cuckoowall_man_page(${CMAKE_CURRENT_SOURCE_DIR}/cuckoowall.8.scd 8)
