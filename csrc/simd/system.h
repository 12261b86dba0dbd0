// The system headers, which setup.py compiles once for all the kernels: they take a second to
// parse.
#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <cstring>
#include <memory>
#include <stdexcept>
#include <string>
#include <tuple>
#include <vector>

#if defined(__SSE2__)
#include <immintrin.h>
#endif
