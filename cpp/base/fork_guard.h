// Keeps threaded loops working in the child of a fork.
//
// GNU's OpenMP library keeps a pool of idle threads for each thread that has started a loop, and all libraries in the
// process share it. A fork copies the pool but not its threads, so the child's next loop would wait for ever.
//
// Once the core has used a thread's pool, that pool is ended before each fork. A pool that only other libraries have
// used is left alone, since ending it would discard their threadprivate data. The child must then keep out of it.
// LLVM's and Intel's libraries handle forks themselves.
#pragma once

namespace chaosfem {

// Call this before each threaded loop. Returns false if the calling thread's pool may have lost its threads in a fork.
bool claim_thread_pool();

}  // namespace chaosfem
