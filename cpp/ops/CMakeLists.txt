add_library(trajcast_ops SHARED library.cpp)
target_link_libraries(trajcast_ops PRIVATE trajcast_torch)
install(TARGETS trajcast_ops DESTINATION ${TRAJCAST_LIB_DIR} COMPONENT ops)
