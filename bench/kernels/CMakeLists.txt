add_executable(kernel_benchmarks main.cpp fixture.cpp limits.cpp)
target_link_libraries(kernel_benchmarks PRIVATE core)
# The machine's limits are measured with all that it has.
set_source_files_properties(limits.cpp PROPERTIES COMPILE_OPTIONS "-march=native;-ffp-contract=fast")
