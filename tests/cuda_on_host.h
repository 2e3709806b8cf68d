// What CUDA C gives a kernel, for a compiler of plain C++. With this header the library's kernels compile unchanged,
// and `host_driver.cpp` runs them with a thread of the host for each thread of the GPU.
struct Index { unsigned x; };
extern thread_local Index threadIdx, blockIdx, blockDim;
extern thread_local double (*room_of_block)[];

#define __device__
#define __global__
#define __launch_bounds__(threads)
#define __shared__ thread_local
#define room (*room_of_block)  // so `extern __shared__ double room[]` declares the pointer above

void __syncthreads();
double __shfl_xor_sync(unsigned mask, double x, int by);

inline unsigned long long atomicAdd(unsigned long long* at, unsigned long long x) {
  return __atomic_fetch_add(at, x, __ATOMIC_RELAXED);
}

inline long long atomicMax(long long* at, long long x) {
  long long old = __atomic_load_n(at, __ATOMIC_RELAXED);
  while (old < x && !__atomic_compare_exchange_n(at, &old, x, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
  return old;
}

// <math.h> would take longer to compile than most kernels do.
#define memcpy __builtin_memcpy
extern "C" {
double sqrt(double), floor(double), fabs(double), copysign(double, double), fmax(double, double), pow(double, double);
double sin(double), cos(double), tan(double), sinh(double), cosh(double), atan(double), asinh(double);
double lgamma_r(double, int*);
}
inline double lgamma_of_one_thread(double x) { int sign; return lgamma_r(x, &sign); }  // the C library's writes a global
#define lgamma lgamma_of_one_thread
