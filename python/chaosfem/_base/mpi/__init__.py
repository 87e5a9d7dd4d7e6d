"""Work on several MPI ranks. Nothing here imports mpi4py until a communicator is given."""
