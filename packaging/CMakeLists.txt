# What `cmake --install` and the Debian package hold.

install(TARGETS cuckoowall)
install(FILES cuckoowall.service DESTINATION lib/systemd/system)
install(FILES completion.bash RENAME cuckoowall
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
install(DIRECTORY monitoring DESTINATION ${CMAKE_INSTALL_DATADIR}/cuckoowall)
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE RENAME copyright TYPE DOC)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ DESTINATION ${CMAKE_INSTALL_DOCDIR}/manual)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/config/examples/ ${PROJECT_SOURCE_DIR}/samples/
        DESTINATION ${CMAKE_INSTALL_DATADIR}/cuckoowall/examples PATTERN record EXCLUDE)

add_subdirectory(man)
include(Deb.cmake)
