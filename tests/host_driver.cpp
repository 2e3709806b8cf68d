// A stand-in for libcuda.so.1, the library of NVIDIA's driver. NVIDIA's own bindings call it as they would call that.
//
// An "image" is the path of a kernel that was built with `cuda_on_host.h`. A launch gives each thread of the GPU a
// thread of the host. Only __syncthreads orders their memory, so ThreadSanitizer sees any race that a GPU could have.
// Calls that the documentation of the driver forbids return its errors.
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>

#include "cuda_on_host.h"
#undef room

enum { SUCCESS = 0, INVALID_VALUE = 1, NOT_INITIALIZED = 3, INVALID_IMAGE = 200, INVALID_CONTEXT = 201, NOT_FOUND = 500 };
enum { MOST_AT_ONCE = 512 };  // threads. Blocks beyond those run in later waves
typedef void Kernel(long long*, long long, long long);

struct Mail { double values[5][2]; long sent[5]; };  // for each distance of a shuffle, the last two values
struct Block { pthread_barrier_t barriers[2]; double* room; Mail* mail; Kernel* kernel; void** parameters; };
struct Thread { pthread_t handle; Block* block; unsigned number, block_number, size; };

thread_local Index threadIdx, blockIdx, blockDim;
thread_local double (*room_of_block)[];
static thread_local Block* block;
static thread_local unsigned contexts, passed;
static bool initialised;
extern "C" { long launches; int most_threads = 8; }

// With a single barrier, the sanitizer would take a thread that wakes late to be behind those that are at the next.
void __syncthreads() { pthread_barrier_wait(block->barriers + passed++ % 2); }

// A shuffle orders no other memory, and so these atomics are relaxed.
double __shfl_xor_sync(unsigned mask, double x, int by) {
  unsigned own = threadIdx.x, other = own ^ by, way = __builtin_ctz(by);
  if (other >= blockDim.x || !(mask >> own % 32 & 1) || !(mask >> other % 32 & 1)) abort();
  Mail *mine = block->mail + own, *theirs = block->mail + other;
  long count = mine->sent[way] + 1;
  __atomic_store(&mine->values[way][count % 2], &x, __ATOMIC_RELAXED);
  __atomic_thread_fence(__ATOMIC_RELEASE);
  __atomic_store_n(&mine->sent[way], count, __ATOMIC_RELAXED);
  while (__atomic_load_n(&theirs->sent[way], __ATOMIC_RELAXED) < count) sched_yield();
  __atomic_thread_fence(__ATOMIC_ACQUIRE);
  __atomic_load(&theirs->values[way][count % 2], &x, __ATOMIC_RELAXED);
  return x;
}

static void* run(void* given) {
  Thread* own = (Thread*)given;
  block = own->block;
  threadIdx.x = own->number, blockIdx.x = own->block_number, blockDim.x = own->size;
  room_of_block = (double(*)[])block->room;
  void** p = block->parameters;
  block->kernel(*(long long**)p[0], *(long long*)p[1], *(long long*)p[2]);
  return 0;
}

static void run_wave(Kernel* kernel, unsigned first, unsigned count, unsigned size, unsigned bytes, void** parameters) {
  Block* blocks = new Block[count];
  Thread* threads = new Thread[count * size];
  for (unsigned b = 0; b < count; b++) {
    blocks[b] = {{}, (double*)malloc(bytes), (Mail*)calloc(size, sizeof(Mail)), kernel, parameters};
    for (auto& barrier : blocks[b].barriers) pthread_barrier_init(&barrier, 0, size);
  }
  pthread_attr_t small;
  pthread_attr_init(&small);
  pthread_attr_setstacksize(&small, 4 << 20);
  for (unsigned i = count * size; i--;) {
    threads[i] = {0, blocks + i / size, i % size, first + i / size, size};
    if (pthread_create(&threads[i].handle, &small, run, threads + i)) abort();
  }
  for (unsigned i = 0; i < count * size; i++) pthread_join(threads[i].handle, 0);
  for (unsigned b = 0; b < count; b++) {
    for (auto& barrier : blocks[b].barriers) pthread_barrier_destroy(&barrier);
    free(blocks[b].room), free(blocks[b].mail);
  }
  delete[] blocks, delete[] threads;
}

extern "C" {
int cuInit(unsigned flags) { return flags ? INVALID_VALUE : (initialised = true, SUCCESS); }
int cuDeviceGet(int* device, int number) { return *device = number, initialised ? SUCCESS : NOT_INITIALIZED; }
int cuDevicePrimaryCtxRetain(void** context, int) { return *context = &initialised, SUCCESS; }
int cuCtxPushCurrent(void* context) { return context == &initialised ? (contexts++, SUCCESS) : INVALID_CONTEXT; }
int cuCtxPopCurrent(void**) { return contexts ? (contexts--, SUCCESS) : INVALID_CONTEXT; }

int cuDeviceGetAttribute(int* value, int attribute, int) {
  *value = attribute == 1 ? most_threads : attribute == 75 ? 9 : 0;  // 75 and 76 are the compute capability
  return attribute == 1 || attribute == 75 || attribute == 76 ? SUCCESS : INVALID_VALUE;
}

int cuModuleLoadData(void** module, const char* image) {
  return !contexts ? INVALID_CONTEXT : (*module = dlopen(image, RTLD_NOW)) ? SUCCESS : INVALID_IMAGE;
}

int cuModuleGetFunction(void** function, void* module, const char* name) {
  return !contexts ? INVALID_CONTEXT : (*function = dlsym(module, name)) ? SUCCESS : NOT_FOUND;
}

int cuLaunchKernel(Kernel* kernel, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned size, unsigned block_y,
                   unsigned block_z, unsigned bytes, void* stream, void** parameters, void** extra) {
  if (!contexts) return INVALID_CONTEXT;
  bool fits = blocks && blocks < 1u << 31 && size && size <= (unsigned)most_threads && bytes <= 48 << 10;
  if (!fits || grid_y * grid_z * block_y * block_z != 1 || !parameters || extra || (long)stream != 77) return INVALID_VALUE;
  for (unsigned first = 0, wave = MOST_AT_ONCE / size; first < blocks; first += wave)
    run_wave(kernel, first, blocks - first < wave ? blocks - first : wave, size, bytes, parameters);
  return launches++, SUCCESS;
}

int cuGetProcAddress_v2(const char* name, void** function, int, unsigned long long, int*) {
  return *function = dlsym(dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD), name), SUCCESS;
}
}
