set(kernels ${CMAKE_CURRENT_SOURCE_DIR}/../kernels)
add_library(trajcast_ops SHARED
  library.cpp layer_operators.cpp product_operators.cpp
  ${kernels}/dispatch.cpp ${kernels}/layer_plan.cpp ${kernels}/layer_forward.cpp
  ${kernels}/layer_backward.cpp ${kernels}/product_cpu.cpp)
target_include_directories(trajcast_ops PRIVATE ..)
target_link_libraries(trajcast_ops PRIVATE trajcast_torch)
set_target_properties(trajcast_ops PROPERTIES CXX_VISIBILITY_PRESET hidden)

# One copy of the SIMD kernels for each instruction set; dispatch.cpp picks one at run time.
function(add_kernel_set name)
  add_library(trajcast_${name} OBJECT ${kernels}/simd.cpp)
  target_compile_definitions(trajcast_${name} PRIVATE
    TRAJCAST_KERNEL_SET=${name}_kernels TRAJCAST_KERNEL_NAME="${name}")
  target_compile_options(trajcast_${name} PRIVATE
    -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
  target_link_libraries(trajcast_ops PRIVATE trajcast_${name})
endfunction()

add_kernel_set(generic)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernel_set(avx2 -mavx2 -mfma)
  add_kernel_set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
endif()

if(NOT TORCH_CUDA_VERSION STREQUAL "none")
  include(CheckLanguage)
  check_language(CUDA)
  if(CMAKE_CUDA_COMPILER)
    if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES)
      # Newer GPUs compile the last one's PTX when they load it.
      set(CMAKE_CUDA_ARCHITECTURES 75-real 80-real 90)
    endif()
    enable_language(CUDA)
    find_package(CUDAToolkit REQUIRED)
    target_sources(trajcast_ops PRIVATE ${kernels}/product_cuda.cu)
    set_target_properties(trajcast_ops PROPERTIES
      CUDA_STANDARD 20 CUDA_ARCHITECTURES "${CMAKE_CUDA_ARCHITECTURES}")
    target_compile_definitions(trajcast_ops PRIVATE TRAJCAST_CUDA)
    target_link_libraries(trajcast_ops PRIVATE "${TORCH_DIR}/lib/libc10_cuda.so" CUDA::cudart_static)
  else()
    message(WARNING "torch has CUDA but nvcc was not found: GPUs will use the slower ATen product")
  endif()
endif()

install(TARGETS trajcast_ops DESTINATION ${TRAJCAST_LIB_DIR} COMPONENT ops)
