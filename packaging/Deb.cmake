# Settings for `cpack`, which scripts/package runs.

set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The cuckoowall authors")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY ${PROJECT_DESCRIPTION})
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)

set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION net)
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
"cuckoowall is a router or transparent bridge with a stateful firewall for IPv4
and IPv6, source NAT, port forwarding, carrier-grade NAT and NAT64. It also
replays packet captures through the same rules, with no root, NIC or huge
pages.")
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${CMAKE_CURRENT_LIST_DIR}/debian/postinst
    ${CMAKE_CURRENT_LIST_DIR}/debian/prerm ${CMAKE_CURRENT_LIST_DIR}/debian/postrm)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)

# dpkg-shlibdeps finds the linked libraries. DPDK loads its drivers as plugins, so they are named
# here. Debian ends each name with the ABI version, which goes up with each November release.
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
string(REGEX MATCH "^([0-9]+)\\.0?([0-9]+)" release ${DPDK_VERSION})
math(EXPR abi "${CMAKE_MATCH_1} + ${CMAKE_MATCH_2} / 11")
set(drivers bus-pci bus-vdev mempool-ring net-af-packet net-af-xdp net-null net-pcap net-tap)
list(TRANSFORM drivers REPLACE "(.+)" "librte-\\1${abi}")
list(JOIN drivers ", " CPACK_DEBIAN_PACKAGE_DEPENDS)
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "librte-meta-net, dpdk")  # NIC drivers, and dpdk-devbind.py

set(CPACK_VERBATIM_VARIABLES ON)
include(CPack)
