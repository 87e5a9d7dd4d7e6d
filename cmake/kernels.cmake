# The kernels are compiled once per instruction set; cpp/base/dispatch.cpp chooses at run time.
include(CheckCXXCompilerFlag)
include(CheckCXXSymbolExists)

# The arguments after the name are GCC's options for the instruction set.
function(add_kernel_level name)
  set(options ${ARGN})
  if(is_universal)
    # The ARM half refuses these options. It gets further copies of the baseline, which it never calls.
    list(TRANSFORM options PREPEND "SHELL:-Xarch_x86_64 ")
  endif()
  list(PREPEND options -ffp-contract=fast -fno-math-errno)
  if(MSVC)
    list(TRANSFORM options PREPEND "/clang:")
  else()
    list(APPEND options -fno-exceptions)
  endif()
  add_library(kernels_${name} OBJECT cpp/kernels/table.cpp)
  target_compile_definitions(kernels_${name} PRIVATE CHAOSFEM_INSTRUCTION_SET=${name})
  target_compile_options(kernels_${name} PRIVATE ${options})
  target_sources(core PRIVATE $<TARGET_OBJECTS:kernels_${name}>)
endfunction()

# The compiler is asked, since CMAKE_SYSTEM_PROCESSOR is the host's when Visual Studio or Xcode builds for another.
list(LENGTH CMAKE_OSX_ARCHITECTURES architectures)
if(APPLE AND architectures GREATER 1 AND "x86_64" IN_LIST CMAKE_OSX_ARCHITECTURES)
  set(is_universal TRUE)
else()
  check_cxx_symbol_exists(__x86_64__ "" CHAOSFEM_X86_64)
endif()

# Only the kernels may fuse a product with a sum, as on x86-64. Elsewhere, fusing would break ties between the lengths
# of edges in another way, and give other meshes.
if(NOT CHAOSFEM_X86_64)
  target_compile_options(core PRIVATE $<$<BOOL:${MSVC}>:/clang:>-ffp-contract=off)
endif()

add_kernel_level(baseline)
if(NOT CHAOSFEM_X86_64 AND NOT is_universal)
  return()
endif()

set(avx -mavx2 -mfma)
if(WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # GCC moves wide vectors to and from the stack as if it were aligned for them, which on Windows it is not.
  set(unaligned_moves -Wa,-muse-unaligned-vector-move)
  check_cxx_compiler_flag(${unaligned_moves} CHAOSFEM_UNALIGNED_MOVES)
  if(NOT CHAOSFEM_UNALIGNED_MOVES)
    message(WARNING "MinGW needs binutils 2.38 or later for AVX: chaosfem will use its slowest kernels.")
    return()
  endif()
  list(APPEND avx ${unaligned_moves})
endif()

add_kernel_level(avx2 ${avx} -mtune=haswell)
add_kernel_level(avx512 ${avx} -mavx512f -mavx512vl -mavx512dq -mtune=skylake-avx512 -mprefer-vector-width=512)
target_compile_definitions(core PRIVATE CHAOSFEM_X86_LEVELS)
