# Defines the target trajcast_torch and TORCH_DIR, TORCH_VERSION and TORCH_CUDA_VERSION.
# Torch's own CMake package is avoided: with a CUDA build it insists on a CUDA toolkit.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -W ignore -c
    "import torch; print(torch.__path__[0], torch.__version__, torch.version.cuda or 'none', int(torch.compiled_with_cxx11_abi()), sep=';', end='')"
  OUTPUT_VARIABLE torch_facts
  RESULT_VARIABLE torch_status)
if(NOT torch_status EQUAL 0)
  message(FATAL_ERROR
    "${Python_EXECUTABLE} cannot import torch; install it there or set Python_EXECUTABLE")
endif()
list(POP_FRONT torch_facts TORCH_DIR TORCH_VERSION TORCH_CUDA_VERSION torch_cxx11_abi)
message(STATUS "torch ${TORCH_VERSION} (CUDA ${TORCH_CUDA_VERSION}) in ${TORCH_DIR}")

add_library(trajcast_torch INTERFACE)
target_include_directories(trajcast_torch SYSTEM INTERFACE
  "${TORCH_DIR}/include" "${TORCH_DIR}/include/torch/csrc/api/include")
target_compile_definitions(trajcast_torch INTERFACE _GLIBCXX_USE_CXX11_ABI=${torch_cxx11_abi})
# libtorch exports nothing that we call, but loading it registers the CUDA back end.
target_link_libraries(trajcast_torch INTERFACE
  "-Wl,--push-state,--no-as-needed" "${TORCH_DIR}/lib/libtorch.so" "-Wl,--pop-state"
  "${TORCH_DIR}/lib/libtorch_cpu.so" "${TORCH_DIR}/lib/libc10.so")

# at::parallel_for is inline OpenMP code, and runs on one thread without this.
find_package(OpenMP REQUIRED COMPONENTS CXX)
# Flags, not the imported target: that names the compiler's libgomp by its path, and CMake then
# warns that torch's copy hides it. Sharing torch's copy, and so its threads, is what we want.
separate_arguments(openmp_flags NATIVE_COMMAND "${OpenMP_CXX_FLAGS}")
target_compile_options(trajcast_torch INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:${openmp_flags}>")
target_link_options(trajcast_torch INTERFACE ${openmp_flags})
