cmake_minimum_required(VERSION 3.24)
project(trajcast LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

option(TRAJCAST_WERROR "Treat compiler warnings as errors" OFF)
set(TRAJCAST_CUDA AUTO CACHE STRING "Build the CUDA kernel: ON, OFF, or AUTO for where possible")
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra>")
if(TRAJCAST_WERROR)
  add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Werror>")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter OPTIONAL_COMPONENTS Development.Module)
include(cmake/Torch.cmake)
include(cmake/Cuda.cmake)

# Libraries sit in site-packages/trajcast/lib, two levels from torch's own.
set(TRAJCAST_LIB_DIR trajcast/lib)
set(CMAKE_INSTALL_RPATH "$ORIGIN;$ORIGIN/../../torch/lib")
if(NOT SKBUILD)
  list(APPEND CMAKE_INSTALL_RPATH "${TORCH_DIR}/lib")
endif()

add_subdirectory(cpp/ops)
add_subdirectory(cpp/forecast)
add_subdirectory(lammps_plugin)
