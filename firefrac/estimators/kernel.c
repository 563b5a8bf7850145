/* The weighted sum of all terms' Bank-Weiser solutions on one cell.
 *
 * kernel.py defines the sizes and the reference tensors before this text. The local basis is
 * orthonormal, so once the local stiffness is diagonalised, term l divides its residual in the mode
 * of eigenvalue mu by c_l + b_l mu. All terms' solutions are combinations of a few vectors, so the
 * sum over the terms leaves, for each vector, a smooth function of mu, which is looked up in a
 * table. The cost does not depend on the number of terms.
 */

#define FACETS (DIM + 1)

/* Jacobi's method: a is left diagonal, and the rows of modes are turned with it. */
static inline void diagonalise(double a[MODES][MODES], double modes[MODES][MODES])
{
  for (int sweep = 0, turned = 1; turned && sweep < 30; sweep++) {
    turned = 0;
    for (int p = 0; p < MODES; p++)
      for (int q = p + 1; q < MODES; q++) {
        const double off = a[p][q], ap = a[p][p], aq = a[q][q];
        if (off * off <= 1e-16 * ap * aq) continue;
        turned = 1;
        const double half = (aq - ap) / 2, root = sqrt(half * half + off * off);
        const double t = off / (half < 0 ? half - root : half + root);
        const double c = 1 / sqrt(1 + t * t), s = t * c;
        for (int k = 0; k < MODES; k++) {
          const double x = a[p][k], y = a[q][k], u = modes[p][k], v = modes[q][k];
          a[p][k] = c * x - s * y;
          a[q][k] = s * x + c * y;
          modes[p][k] = c * u - s * v;
          modes[q][k] = s * u + c * v;
        }
        a[p][p] = ap - t * off;
        a[q][q] = aq + t * off;
        a[p][q] = a[q][p] = 0;
        for (int k = 0; k < MODES; k++) {
          a[k][p] = a[p][k];
          a[k][q] = a[q][k];
        }
      }
  }
}

/* Sets g so that g . (reference gradient) is the outward flux times the facet's area, over the
 * cell's volume. Returns n . A n, times a factor that is the same on both sides of the facet. */
static inline double conormal(const double *metric, double volume, int facet, double g[DIM])
{
  double alpha = 0;
  for (int k = 0; k < DIM; k++) {
    g[k] = 0;
    for (int l = 0; l < DIM; l++) g[k] -= DIM * metric[k * DIM + l] * BARYCENTRIC[facet][l];
    alpha -= g[k] * BARYCENTRIC[facet][k];
  }
  return alpha * volume * volume;
}

static inline void add_scaled(int size, double *restrict y, double factor, const double *restrict x)
{
  for (int i = 0; i < size; i++) y[i] += factor * x[i];
}

static inline double inner(int size, const double *x, const double *y)
{
  double sum = 0;
  for (int i = 0; i < size; i++) sum += x[i] * y[i];
  return sum;
}

/* links:   the cell's number, its kind, and for each facet that facet as seen from the other side
 * lower:   the reaction, and for each facet the Robin coefficient times area over volume
 * layout:  the number of vectors, and the table's rows, first log(mu) and rows per unit of log(mu)
 * The rest are addresses of whole arrays, since their sizes must stay out of the compiled code. */
static void bank_weiser(double *error, const double *moments, const int32_t *links,
                        const double *lower, const double *layout, uintptr_t nodes_at,
                        uintptr_t metrics_at, uintptr_t volumes_at, uintptr_t restrictions_at,
                        uintptr_t vectors_at, uintptr_t table_at)
{
  const int32_t (*nodes)[NODES] = (const void *)nodes_at;
  const double (*metrics)[DIM * DIM] = (const void *)metrics_at;
  const double (*restriction)[MODES] = (const double (*)[MODES])restrictions_at + links[1] * MODES;
  const double *volumes = (const void *)volumes_at;
  const double *vectors = (const void *)vectors_at, *table = (const void *)table_at;
  const int cell = links[0], count = (int)layout[0], rows = (int)layout[1], width = 2 * count + 1;
  const double *metric = metrics[cell], volume = volumes[cell];

  /* The local stiffness, and the stiffness residual of each node: the cell's, then its neighbours'. */
  double a[MODES][MODES] = {{0}}, coupling[MODES][FACETS + 1][NODES] = {{{0}}};
  int cells[FACETS + 1] = {cell};
  for (int i = 0; i < MODES; i++) {
    for (int k = 0; k < DIM * DIM; k++) {
      add_scaled(MODES, a[i], metric[k], STIFFNESS[k][i]);
      add_scaled(NODES, coupling[i][0], metric[k], NODAL_STIFFNESS[k][i]);
    }
    a[i][i] += lower[0];
    add_scaled(NODES, coupling[i][0], lower[0], NODAL_MASS[i]);
  }
  for (int f = 0; f < FACETS; f++) {
    const int other = links[2 + f] / FACETS, opposite = links[2 + f] % FACETS;
    cells[1 + f] = links[2 + f] < 0 ? cell : other;
    if (links[2 + f] >= 0) {
      double own[DIM], far[DIM];
      const double alpha = conormal(metric, volume, f, own);
      const double share = alpha / (alpha + conormal(metrics[other], volumes[other], opposite, far));
      for (int i = 0; i < MODES; i++)
        for (int k = 0; k < DIM; k++) {
          add_scaled(NODES, coupling[i][0], (share - 1) * own[k], FLUX[f][f][k][i]);
          add_scaled(NODES, coupling[i][1 + f], share * volumes[other] / volume * far[k],
                     FLUX[f][opposite][k][i]);
        }
    } else if (lower[1 + f] > 0) {
      for (int i = 0; i < MODES; i++) {
        add_scaled(MODES, a[i], lower[1 + f], FACET_MASS[f][i]);
        add_scaled(NODES, coupling[i][0], lower[1 + f], NODAL_FACET_MASS[f][i]);
      }
    }
  }

  /* At the boundary, the padding of the smaller space becomes modes that are zero. */
  double modes[MODES][MODES];
  for (int i = 0; i < MODES; i++)
    for (int j = 0; j < MODES; j++) modes[i][j] = restriction[j][i];
  if (links[1]) {
    double product[MODES][MODES];
    for (int i = 0; i < MODES; i++)
      for (int j = 0; j < MODES; j++) product[i][j] = inner(MODES, modes[i], a[j]);
    for (int i = 0; i < MODES; i++)
      for (int j = 0; j <= i; j++) a[i][j] = a[j][i] = inner(MODES, product[i], modes[j]);
  }
  diagonalise(a, modes);

  double load[MODES], sum[MODES] = {0};
  for (int i = 0; i < MODES; i++) load[i] = inner(FINE_NODES, BASIS[i], moments) / volume;
  for (int m = 0; m < MODES; m++) {
    if (a[m][m] <= 0) continue;
    /* Cubic interpolation in log(mu), between rows 1 and 2 of four. */
    const double place = fmin(fmax((log(a[m][m]) - layout[2]) * layout[3], 1), rows - 3);
    const int row = (int)place;
    const double t = place - row, *near = table + (size_t)(row - 1) * width;
    const double w0 = -t * (t - 1) * (t - 2) / 6, w1 = (t + 1) * (t - 1) * (t - 2) / 2;
    const double w2 = -(t + 1) * t * (t - 2) / 2, w3 = (t + 1) * t * (t - 1) / 6;
    double sums[width];
    for (int j = 0; j < width; j++)
      sums[j] = w0 * near[j] + w1 * near[width + j] + w2 * near[2 * width + j]
                + w3 * near[3 * width + j];

    double mass[NODES] = {0}, stiffness[FACETS + 1][NODES] = {{0}};
    for (int i = 0; i < MODES; i++) {
      add_scaled(NODES, mass, modes[m][i], NODAL_MASS[i]);
      add_scaled((FACETS + 1) * NODES, (double *)stiffness, modes[m][i], (double *)coupling[i]);
    }
    double value = sums[2 * count] * inner(MODES, modes[m], load);
    for (int n = 0; n < NODES; n++)
      value -= mass[n] * inner(count, sums, vectors + (size_t)nodes[cell][n] * count);
    for (int f = 0; f <= FACETS; f++)
      for (int n = 0; n < NODES; n++)
        value -= stiffness[f][n]
                 * inner(count, sums + count, vectors + (size_t)nodes[cells[f]][n] * count);
    add_scaled(MODES, sum, value, modes[m]);
  }
  for (int n = 0; n < FINE_NODES; n++) error[n] = 0;
  for (int i = 0; i < MODES; i++) add_scaled(FINE_NODES, error, sum[i], BASIS[i]);
}
