#include <torch/library.h>
TORCH_LIBRARY(trajcast, library) { library.def("kernel_name() -> str", [] { return std::string("generic"); }); }
