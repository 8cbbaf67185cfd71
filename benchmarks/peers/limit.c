/* The practical limit on a CPU: jaxmc's generator and schemes in blocks that stay in the first-level cache,
   vectorised by the compiler and spread by OpenMP. with_c.py builds it, with REAL as float or double. */
#include <stdint.h>
#include <string.h>
#include <tgmath.h>

enum { BLOCK = 256, HALF = BLOCK / 2, MAX_ASSETS = 64 };

#define ROUND(r) x0 += x1, x1 = ((x1 << r) | (x1 >> (32 - r))) ^ x0
#define EVEN(a, b, n) ROUND(13), ROUND(15), ROUND(26), ROUND(6), x0 += a, x1 += b + n
#define ODD(a, b, n) ROUND(17), ROUND(29), ROUND(16), ROUND(24), x0 += a, x1 += b + n

static inline float uniform(uint32_t bits) { return ((int32_t)(bits >> 8) + .5f) * 0x1p-24f; }

static inline float fast_log(float x) {
  int32_t bits;
  memcpy(&bits, &x, 4);
  int32_t exponent = (bits - 0x3f3504f3) >> 23;
  bits -= exponent * (1 << 23);
  memcpy(&x, &bits, 4);
  float s = (x - 1) / (x + 1), y = s * s;
  return 2 * s * (1 + y * (1 / 3.f + y * (1 / 5.f + y * (1 / 7.f + y / 9)))) + exponent * .69314718f;
}

/* One coordinate of a block of paths: Threefry-2x32-13, then Box-Muller. */
static inline void normals(uint32_t block, uint32_t coordinate, float *restrict z) {
  const uint32_t k0 = 0x9d1c5ec6, k1 = 0x8bd50731, k2 = k0 ^ k1 ^ 0x1BD11BDA;
  uint32_t a[HALF], b[HALF];
#pragma omp simd
  for (int i = 0; i < HALF; i++) {
    uint32_t x0 = block * HALF + i + k0, x1 = coordinate + k1;
    EVEN(k1, k2, 1), ODD(k2, k0, 2), EVEN(k0, k1, 3), ROUND(17);
    a[i] = x0, b[i] = x1;
  }
#pragma omp simd
  for (int i = 0; i < HALF; i++) {
    float radius = sqrt(-2 * fast_log(uniform(a[i]))), x = (uniform(b[i] << 1) - .5f) * 3.14159265f, y = x * x;
    radius = b[i] >> 31 ? -radius : radius;
    z[i] = radius * x * (1 + y * (-.16666657f + y * (.008333017f + y * (-1.9806615e-4f + y * 2.6000548e-6f))));
    z[HALF + i] =
        radius * (1 + y * (-.5f + y * (.04166664f + y * (-.0013888404f + y * (2.4761886e-5f - y * 2.6077106e-7f)))));
  }
}

/* numbers: r0, kappa, theta, vol, strike, maturity, notional. sums: the payoffs' sum and sum of squares. */
void caplet(int paths, int steps, const double *numbers, double *sums) {
  const double dt = numbers[5] / steps;
  const REAL r0 = numbers[0], pull = numbers[1] * dt, level = pull * numbers[2], vol = numbers[3] * sqrt(dt);
  const REAL strike = numbers[4], notional = numbers[6], step = dt;
  double total = 0, squares = 0;
#pragma omp parallel for reduction(+ : total, squares) schedule(dynamic, 8)
  for (int block = 0; block < paths / BLOCK; block++) {
    REAL rate[BLOCK], area[BLOCK];
    float z[BLOCK];
    for (int i = 0; i < BLOCK; i++) rate[i] = r0, area[i] = 0;
    for (int j = 0; j < steps; j++) {
      normals(block, j, z);
#pragma omp simd
      for (int i = 0; i < BLOCK; i++) {
        REAL r = rate[i] > 0 ? rate[i] : 0;
        area[i] += r, rate[i] += level - pull * r + vol * sqrt(r) * z[i];
      }
    }
    for (int i = 0; i < BLOCK; i++) {
      REAL r = fmax(rate[i], (REAL)0), value = exp(-step * (area[i] + (r - r0) / 2)) * notional * fmax(r - strike, (REAL)0);
      total += value, squares += value * value;
    }
  }
  sums[0] = total, sums[1] = squares;
}

/* numbers: drift, own, common, strike, discount, then the spots, then the log levels. */
void basket(int paths, int steps, int assets, const double *numbers, double *sums) {
  const REAL drift = numbers[0], own = numbers[1], common = numbers[2], strike = numbers[3], discount = numbers[4];
  double total = 0, squares = 0;
#pragma omp parallel for reduction(+ : total, squares) schedule(dynamic, 8)
  for (int block = 0; block < paths / BLOCK; block++) {
    REAL logs[MAX_ASSETS][BLOCK], shared[BLOCK], alive[BLOCK], excess[BLOCK];
    float z[MAX_ASSETS][BLOCK];
    memset(logs, 0, assets * sizeof logs[0]);
    for (int i = 0; i < BLOCK; i++) alive[i] = discount, excess[i] = -strike;
    for (int j = 0; j < steps; j++) {
      for (int i = 0; i < BLOCK; i++) shared[i] = drift;
      for (int a = 0; a < assets; a++) {
        normals(block, j * assets + a, z[a]);
        for (int i = 0; i < BLOCK; i++) shared[i] += common * z[a][i];
      }
      for (int a = 0; a < assets; a++) {
        const REAL level = numbers[5 + assets + a];
#pragma omp simd
        for (int i = 0; i < BLOCK; i++) {
          logs[a][i] += shared[i] + own * z[a][i];
          alive[i] = logs[a][i] > level ? alive[i] : 0;
        }
      }
    }
    for (int a = 0; a < assets; a++) {
      const REAL weight = numbers[5 + a] / assets;
#pragma omp simd
      for (int i = 0; i < BLOCK; i++) excess[i] += weight * exp(logs[a][i]);
    }
    for (int i = 0; i < BLOCK; i++) {
      REAL value = alive[i] * fmax(excess[i], (REAL)0);
      total += value, squares += value * value;
    }
  }
  sums[0] = total, sums[1] = squares;
}

/* A call on the best of several assets under the smile of problems.py. numbers: spot, rate, own, common, strike, maturity. */
void best_of(int paths, int steps, int assets, const double *numbers, double *sums) {
  const double dt = numbers[5] / steps;
  const REAL spot = numbers[0], growth = numbers[1] * dt, own = numbers[2], common = numbers[3], strike = numbers[4];
  const REAL discount = exp(-numbers[1] * numbers[5]);
  double total = 0, squares = 0;
#pragma omp parallel for reduction(+ : total, squares) schedule(dynamic, 8)
  for (int block = 0; block < paths / BLOCK; block++) {
    REAL logs[MAX_ASSETS][BLOCK], shared[BLOCK];
    float z[MAX_ASSETS][BLOCK];
    memset(logs, 0, assets * sizeof logs[0]);
    for (int j = 0; j < steps; j++) {
      const double t = j * dt;
      const REAL forward = spot * exp(.05 * t), fade = -.1 * t, scale = .6 * exp(-.05 * sqrt(t)) * sqrt(dt);
      memset(shared, 0, sizeof shared);
      for (int a = 0; a < assets; a++) {
        normals(block, j * assets + a, z[a]);
        for (int i = 0; i < BLOCK; i++) shared[i] += common * z[a][i];
      }
      for (int a = 0; a < assets; a++) {
#pragma omp simd
        for (int i = 0; i < BLOCK; i++) {
          REAL away = forward * exp(logs[a][i]) - 50, deviation = scale * ((REAL)1.2 - exp(fade - (REAL).001 * away * away));
          logs[a][i] += growth + deviation * (shared[i] + own * z[a][i] - deviation / 2);
        }
      }
    }
    for (int a = 1; a < assets; a++)
      for (int i = 0; i < BLOCK; i++) logs[0][i] = fmax(logs[0][i], logs[a][i]);
    for (int i = 0; i < BLOCK; i++) {
      REAL value = discount * fmax(spot * exp(logs[0][i]) - strike, (REAL)0);
      total += value, squares += value * value;
    }
  }
  sums[0] = total, sums[1] = squares;
}

/* A Heston call by the QE scheme, with one normal a step and one at the end. numbers: see heston.py. */
void heston(int paths, int steps, const double *numbers, double *sums) {
  const REAL forward = numbers[0], v0 = numbers[1], decay = numbers[2], level = numbers[3], slope = numbers[4];
  const REAL base = numbers[5], lever = numbers[6], ends = numbers[7], strike = numbers[8], discount = numbers[9];
  double total = 0, squares = 0;
#pragma omp parallel for reduction(+ : total, squares) schedule(dynamic, 8)
  for (int block = 0; block < paths / BLOCK; block++) {
    REAL v[BLOCK], x[BLOCK], spread[BLOCK];
    float z[BLOCK];
    for (int i = 0; i < BLOCK; i++) v[i] = v0, x[i] = spread[i] = 0;
    for (int j = 0; j < steps; j++) {
      normals(block, j, z);
#pragma omp simd
      for (int i = 0; i < BLOCK; i++) {
        REAL mean = level + decay * v[i], psi = (slope * v[i] + base) / (mean * mean), y = fmax(z[i], -1.f);
        REAL centre = sqrt(1 - fmin(psi, (REAL)1.7) / 2), root = sqrt(centre) + sqrt(1 - centre) * z[i];
        REAL norm = 1 - 2 * lever * mean * (1 - centre), scale = (1 + psi) / 2, room = 1 - lever * mean * scale;
        REAL tail = (((((.00627008f * y + .06832887f) * y + .3275218f) * y + .8489587f) * y + 1.177119f) * y + .6931472f) /
                    (((.01254833f * y + .1357732f) * y + .5471203f) * y + 1);
        REAL share = room / (room + lever * mean), jump = scale * fmax(tail - log(scale), (REAL)0);
        int far = psi <= (REAL)1.5;
        REAL next = mean * (far ? root * root : jump);
        x[i] += lever * (next - (far ? mean * centre / norm : 0)) + log(far ? norm : share * share) / 2;
        spread[i] += ends * (v[i] + next), v[i] = next;
      }
    }
    normals(block, steps, z);
    for (int i = 0; i < BLOCK; i++) {
      REAL value = discount * fmax(forward * exp(x[i] - spread[i] / 2 + sqrt(spread[i]) * z[i]) - strike, (REAL)0);
      total += value, squares += value * value;
    }
  }
  sums[0] = total, sums[1] = squares;
}
