// Clebsch-Gordan coefficients in e3nn's real basis, computed by the compiler.
#pragma once

namespace trajcast {

inline constexpr int kMaxDegree = 3;

constexpr int dimension(int degree) { return 2 * degree + 1; }

constexpr bool couples(int l1, int l2, int l3) {
  return l3 <= l1 + l2 && l1 <= l2 + l3 && l2 <= l1 + l3;
}

// The non-zero terms of out[k] = sum value * x[i] * y[j], scaled as e3nn's "component" products.
// Terms that share (i, k) form one entry of the matrix that maps x to out for a given y.
struct CouplingTable {
  struct Term {
    int i, j, k, entry;
    double value;
  };
  struct Entry {
    int i, k;
  };
  int term_count = 0, entry_count = 0;
  Term terms[64] = {};
  Entry entries[49] = {};
};

namespace clebsch_gordan {

struct Complex {
  double re = 0, im = 0;
  constexpr Complex operator*(Complex o) const {
    return {re * o.re - im * o.im, re * o.im + im * o.re};
  }
};

constexpr double factorial(int n) { return n <= 1 ? 1 : n * factorial(n - 1); }

constexpr double root(double x) {
  double estimate = x > 1 ? x : 1;
  for (int i = 0; i < 48; ++i) estimate = (estimate + x / estimate) / 2;
  return estimate;
}

// Racah's formula for <l1 m1 l2 m2 | l3 m1+m2>.
constexpr double spherical(int l1, int m1, int l2, int m2, int l3) {
  const int m3 = m1 + m2;
  double sum = 0;
  for (int k = 0; k <= l1 + l2 - l3; ++k) {
    const int counts[] = {k,           l1 + l2 - l3 - k, l1 - m1 - k,
                          l2 + m2 - k, l3 - l2 + m1 + k, l3 - l1 - m2 + k};
    double term = k % 2 ? -1 : 1;
    for (int count : counts) term = count < 0 ? 0 : term / factorial(count);
    sum += term;
  }
  return sum *
         root(dimension(l3) * factorial(l3 + l1 - l2) * factorial(l3 - l1 + l2) *
              factorial(l1 + l2 - l3) / factorial(l1 + l2 + l3 + 1)) *
         root(factorial(l3 + m3) * factorial(l3 - m3) * factorial(l1 + m1) * factorial(l1 - m1) *
              factorial(l2 + m2) * factorial(l2 - m2));
}

// The share of complex harmonic m in real harmonic r, with the phase that makes couplings real.
constexpr Complex basis_change(int l, int m, int r) {
  if (m != r && m != -r) return {};
  constexpr double half_root = 0.70710678118654752440;
  const double size = m == 0 ? 1 : (m > 0 && m % 2 ? -half_root : half_root);
  Complex value = r >= 0 ? Complex{size, 0} : Complex{0, m < 0 ? -size : size};
  for (int i = 0; i < l; ++i) value = value * Complex{0, -1};
  return value;
}

constexpr double real(int l1, int r1, int l2, int r2, int l3, int r3) {
  double sum = 0;
  for (int s1 = 0; s1 < (r1 ? 2 : 1); ++s1) {
    for (int s2 = 0; s2 < (r2 ? 2 : 1); ++s2) {
      const int m1 = s1 ? -r1 : r1, m2 = s2 ? -r2 : r2;
      if (m1 + m2 != r3 && m1 + m2 != -r3) continue;
      const Complex out = basis_change(l3, m1 + m2, r3);
      sum += (basis_change(l1, m1, r1) * basis_change(l2, m2, r2) * Complex{out.re, -out.im}).re *
             spherical(l1, m1, l2, m2, l3);
    }
  }
  return sum;
}

constexpr CouplingTable table(int l1, int l2, int l3) {
  CouplingTable result;
  for (int i = 0; i < dimension(l1); ++i) {
    for (int k = 0; k < dimension(l3); ++k) {
      const int terms_before = result.term_count;
      for (int j = 0; j < dimension(l2); ++j) {
        const double value = real(l1, i - l1, l2, j - l2, l3, k - l3);
        if (value * value < 1e-20) continue;
        result.terms[result.term_count++] = {i, j, k, result.entry_count, value};
      }
      if (result.term_count > terms_before) result.entries[result.entry_count++] = {i, k};
    }
  }
  return result;
}

}  // namespace clebsch_gordan

template <int L1, int L2, int L3>
inline constexpr CouplingTable kCoupling = clebsch_gordan::table(L1, L2, L3);

}  // namespace trajcast
