# Defines the target trajcast_lammps, which has headers and definitions only: the symbols of
# LAMMPS and MPI come from the process that loads the plugin.
set(TRAJCAST_LAMMPS_SOURCE "" CACHE PATH "The src folder of your own LAMMPS; empty for the wheel")
set(TRAJCAST_LAMMPS_MPI ON CACHE BOOL "Whether your own LAMMPS was built with MPI")
set(TRAJCAST_LAMMPS_SIZES smallbig CACHE STRING "Its LAMMPS_SIZES: smallbig or bigbig")

function(find_in_wheel result wheel file)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
      "from importlib.metadata import files; print(*[f.locate().resolve() for f in files('${wheel}') if f.match('${file}')][:1], end='')"
    OUTPUT_VARIABLE path ERROR_QUIET)
  if(NOT path)
    message(FATAL_ERROR "${Python_EXECUTABLE} has no ${wheel} wheel with ${file}; install it "
      "there, or set TRAJCAST_LAMMPS_SOURCE to the src folder of your own LAMMPS")
  endif()
  set(${result} "${path}" PARENT_SCOPE)
endfunction()

# The number that lammps_version() returns, such as 20250722.
function(read_source_version result header)
  if(NOT EXISTS "${header}")
    message(FATAL_ERROR "${header} is missing; set TRAJCAST_LAMMPS_SOURCE to LAMMPS's src folder")
  endif()
  file(READ "${header}" contents)
  if(NOT contents MATCHES "LAMMPS_VERSION \"([0-9]+) ([A-Z][a-z][a-z])[a-z]* ([0-9]+)\"")
    message(FATAL_ERROR "${header} names no LAMMPS_VERSION")
  endif()
  set(months Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec)
  list(FIND months ${CMAKE_MATCH_2} month)
  math(EXPR version "${CMAKE_MATCH_3} * 10000 + (${month} + 1) * 100 + ${CMAKE_MATCH_1}")
  set(${result} ${version} PARENT_SCOPE)
endfunction()

if(TRAJCAST_LAMMPS_SOURCE)
  read_source_version(lammps_version "${TRAJCAST_LAMMPS_SOURCE}/version.h")
  set(lammps_headers "${TRAJCAST_LAMMPS_SOURCE}")
  file(STRINGS "${TRAJCAST_LAMMPS_SOURCE}/version.h" lammps_development REGEX "\"Development\"")
  if(TRAJCAST_LAMMPS_MPI)
    set(MPI_CXX_SKIP_MPICXX ON)
    find_package(MPI REQUIRED COMPONENTS CXX)
    set(mpi_headers ${MPI_CXX_INCLUDE_DIRS})
  else()
    set(mpi_headers "${TRAJCAST_LAMMPS_SOURCE}/STUBS")
  endif()
else()
  find_in_wheel(fix_header lammps include/lammps/fix.h)
  find_in_wheel(package_file lammps lammps/__init__.py)
  find_in_wheel(mpi_header mpich include/mpi.h)
  cmake_path(GET fix_header PARENT_PATH lammps_headers)
  cmake_path(GET mpi_header PARENT_PATH mpi_headers)
  file(STRINGS "${package_file}" lammps_version REGEX "^__version__")
  string(REGEX MATCH "[0-9]+" lammps_version "${lammps_version}")
endif()
message(STATUS "LAMMPS ${lammps_version} in ${lammps_headers}")

string(TOUPPER "${TRAJCAST_LAMMPS_SIZES}" lammps_sizes)
if(NOT lammps_sizes MATCHES "^(SMALLBIG|BIGBIG)$")
  message(FATAL_ERROR "TRAJCAST_LAMMPS_SIZES is ${TRAJCAST_LAMMPS_SIZES}; use smallbig or bigbig")
endif()
add_library(trajcast_lammps INTERFACE)
target_include_directories(trajcast_lammps SYSTEM INTERFACE "${lammps_headers}" ${mpi_headers})
target_compile_definitions(trajcast_lammps INTERFACE
  LAMMPS_${lammps_sizes} MPICH_SKIP_MPICXX OMPI_SKIP_MPICXX
  TRAJCAST_LAMMPS_VERSION=${lammps_version})
if(lammps_development)
  target_compile_definitions(trajcast_lammps INTERFACE TRAJCAST_LAMMPS_DEVELOPMENT)
endif()
