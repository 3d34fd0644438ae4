/* Preloaded into each rank by scaling.py. At the end it writes three numbers to $RANK_LOGS/RANK.txt: the processor time
   that it spent outside MPI's blocking calls, its peak resident memory in kB, and the bytes of its persistent receives. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

static double inside;
static int depth, rank = -1;

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}

/* For a script to call, around a part of its work. */
double seconds_outside_mpi(void) { return now() - inside; }

#define WRAP(name, parameters, arguments)   \
  int MPI_##name parameters {               \
    if (!depth++) inside -= now();          \
    int status = PMPI_##name arguments;     \
    if (!--depth) inside += now();          \
    return status;                          \
  }
#define IN const void *a
#define T MPI_Datatype
#define C MPI_Comm c
#define R MPI_Request *r
#define S MPI_Status *s

WRAP(Init_thread, (int *n, char ***v, int w, int *g), (n, v, w, g))
WRAP(Comm_dup, (C, MPI_Comm *d), (c, d))
WRAP(Comm_split, (C, int k, int o, MPI_Comm *d), (c, k, o, d))
WRAP(Comm_split_type, (C, int k, int o, MPI_Info i, MPI_Comm *d), (c, k, o, i, d))
WRAP(Barrier, (C), (c))
WRAP(Wait, (R, S), (r, s))
WRAP(Waitall, (int n, R, S), (n, r, s))
WRAP(Waitany, (int n, R, int *i, S), (n, r, i, s))
WRAP(Test, (R, int *f, S), (r, f, s))
WRAP(Testall, (int n, R, int *f, S), (n, r, f, s))
WRAP(Iprobe, (int p, int g, C, int *f, S), (p, g, c, f, s))
WRAP(Mprobe, (int p, int g, C, MPI_Message *m, S), (p, g, c, m, s))
WRAP(Send, (IN, int n, T t, int p, int g, C), (a, n, t, p, g, c))
WRAP(Recv, (void *b, int n, T t, int p, int g, C, S), (b, n, t, p, g, c, s))
WRAP(Bcast, (void *b, int n, T t, int p, C), (b, n, t, p, c))
WRAP(Scan, (IN, void *b, int n, T t, MPI_Op o, C), (a, b, n, t, o, c))
WRAP(Reduce, (IN, void *b, int n, T t, MPI_Op o, int p, C), (a, b, n, t, o, p, c))
WRAP(Allreduce, (IN, void *b, int n, T t, MPI_Op o, C), (a, b, n, t, o, c))
WRAP(Gather, (IN, int n, T t, void *b, int m, T u, int p, C), (a, n, t, b, m, u, p, c))
WRAP(Gatherv, (IN, int n, T t, void *b, const int *m, const int *d, T u, int p, C), (a, n, t, b, m, d, u, p, c))
WRAP(Allgather, (IN, int n, T t, void *b, int m, T u, C), (a, n, t, b, m, u, c))
WRAP(Allgatherv, (IN, int n, T t, void *b, const int *m, const int *d, T u, C), (a, n, t, b, m, d, u, c))

int MPI_Finalize(void) {
  PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
  return PMPI_Finalize();
}

/* PetscSF sends through persistent requests, which Open MPI's own monitoring does not count. */
static long sizes[1 << 20], received;

int MPI_Recv_init(void *b, int n, T t, int p, int g, C, R) {
  int size, status = PMPI_Recv_init(b, n, t, p, g, c, r);
  PMPI_Type_size(t, &size);
  sizes[PMPI_Request_c2f(*r)] = (long)n * size;
  return status;
}

int MPI_Request_free(R) {
  sizes[PMPI_Request_c2f(*r)] = 0;
  return PMPI_Request_free(r);
}

int MPI_Startall(int n, R) {
  for (int i = 0; i < n; i++) received += sizes[PMPI_Request_c2f(r[i])];
  return PMPI_Startall(n, r);
}

/* A rank that waits sleeps, or 30 of them would take the cores from the two that work. */
int sched_yield(void) { return usleep(atoi(getenv("RANK_NAP"))); }

__attribute__((destructor)) static void report(void) {
  char name[4096];
  struct rusage usage;
  if (rank < 0) return;
  getrusage(RUSAGE_SELF, &usage);
  snprintf(name, sizeof name, "%s/%d.txt", getenv("RANK_LOGS"), rank);
  FILE *file = fopen(name, "w");
  fprintf(file, "%f %ld %ld\n", now() - inside, usage.ru_maxrss, received);
  fclose(file);
}
