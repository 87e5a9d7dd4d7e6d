add_executable(kernel_benchmarks main.cpp fixture.cpp limits.cpp single.cpp)
target_link_libraries(kernel_benchmarks PRIVATE core)
# The machine's limits, and what floats would gain, are measured with all that it has.
set_source_files_properties(limits.cpp single.cpp PROPERTIES COMPILE_OPTIONS "-march=native;-ffp-contract=fast")
