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

if(TRAJCAST_BUILDS_CUDA)
  target_sources(trajcast_ops PRIVATE ${kernels}/product_cuda.cu)
  set_target_properties(trajcast_ops PROPERTIES CUDA_STANDARD 20)
  target_compile_definitions(trajcast_ops PRIVATE TRAJCAST_CUDA)
  target_link_libraries(trajcast_ops PRIVATE "${TORCH_DIR}/lib/libc10_cuda.so" CUDA::cudart_static)
endif()

# Python reads this before it loads the library: loading it into another torch can crash.
file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/torch-version "${TORCH_VERSION}\n")
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/torch-version
  DESTINATION ${TRAJCAST_LIB_DIR} COMPONENT ops)
install(TARGETS trajcast_ops DESTINATION ${TRAJCAST_LIB_DIR} COMPONENT ops)
