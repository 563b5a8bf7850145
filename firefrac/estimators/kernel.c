/* The weighted sum of all terms' Bank-Weiser solutions, on LANES cells at a time.
 *
 * kernel.py defines the sizes and the reference tensors before this text. The local basis is
 * orthonormal, so once the local stiffness is diagonalised, term l divides its residual in the mode
 * of eigenvalue mu by c_l + b_l mu. All terms' solutions are combinations of a few vectors, so the
 * sum over the terms leaves, for each vector, a smooth function of mu, which is looked up in a
 * table. The cost does not depend on the number of terms.
 */

#define FACETS (DIM + 1)
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

/* A number for each cell. One cell's rotations would wait on their square roots in turn. */
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

typedef struct {
  const int32_t (*nodes)[NODES];
  const double (*metrics)[DIM * DIM];
  const double *volumes;
  const double (*restrictions)[MODES][MODES];
  const double *vectors; /* vectors[node][count] */
  const double *table;   /* table[rows][2 count + 1] */
  int count, rows;
  double first, density; /* log(mu) of the first row, and rows for each unit of it */
} Arrays;

typedef struct {
  int cells[FACETS + 1];                     /* the cell, then its neighbours */
  double coupling[MODES][FACETS + 1][NODES]; /* the stiffness residual of their nodes */
} Patch;

/* Jacobi's method: a is left diagonal, and the rows of modes are turned with it. */
static void diagonalise(Lanes a[MODES][MODES], Lanes modes[MODES][MODES])
{
  for (int sweep = 0, turned = 1; turned && sweep < 30; sweep++) {
    turned = 0;
    for (int p = 0; p < MODES; p++)
      for (int q = p + 1; q < MODES; q++) {
        const Lanes off = a[p][q], ap = a[p][p], aq = a[q][q];
        const Lanes excess = off * off - 1e-15 * ap * aq, half = (aq - ap) / 2;
        int needed = 0;
        EACH_LANE needed |= excess[lane] > 0;
        if (!needed) continue;
        turned = 1;
        Lanes t, c;
        EACH_LANE {
          const double root = sqrt(half[lane] * half[lane] + off[lane] * off[lane] + 1e-280);
          t[lane] = off[lane] / (half[lane] + copysign(root, half[lane]));
          c[lane] = 1 / sqrt(1 + t[lane] * t[lane]);
        }
        const Lanes s = t * c;
        for (int k = 0; k < MODES; k++) {
          const Lanes u = modes[p][k], v = modes[q][k];
          modes[p][k] = c * u - s * v;
          modes[q][k] = s * u + c * v;
          if (k == p || k == q) continue;
          const Lanes x = a[p][k], y = a[q][k];
          a[p][k] = a[k][p] = c * x - s * y;
          a[q][k] = a[k][q] = s * x + c * y;
        }
        a[p][p] = ap - t * off;
        a[q][q] = aq + t * off;
        a[p][q] = a[q][p] = (Lanes){0};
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

/* Builds one cell's patch, and its stiffness in the basis modes of its own space.
 * links: the cell's number, its kind, and for each facet that facet as seen from the other side
 * lower: the reaction, and for each facet the Robin coefficient times area over volume */
static void set_up(const Arrays *all, const int32_t *links, const double *lower, Patch *patch,
                   int lane, Lanes stiffness[MODES][MODES], Lanes modes[MODES][MODES])
{
  const int cell = links[0], kind = links[1];
  const double *metric = all->metrics[cell], volume = all->volumes[cell];
  double a[MODES][MODES] = {{0}};
  *patch = (Patch){{cell}, {{{0}}}};
  for (int i = 0; i < MODES; i++) {
    for (int k = 0; k < DIM * DIM; k++) {
      add_scaled(MODES, a[i], metric[k], STIFFNESS[k][i]);
      add_scaled(NODES, patch->coupling[i][0], metric[k], NODAL_STIFFNESS[k][i]);
    }
    a[i][i] += lower[0];
    add_scaled(NODES, patch->coupling[i][0], lower[0], NODAL_MASS[i]);
  }
  for (int f = 0; f < FACETS; f++) {
    const int other = links[2 + f] / FACETS, opposite = links[2 + f] % FACETS;
    patch->cells[1 + f] = links[2 + f] < 0 ? cell : other;
    if (links[2 + f] >= 0) {
      double own[DIM], far[DIM];
      const double size = all->volumes[other], alpha = conormal(metric, volume, f, own);
      const double share = alpha / (alpha + conormal(all->metrics[other], size, opposite, far));
      for (int i = 0; i < MODES; i++)
        for (int k = 0; k < DIM; k++) {
          add_scaled(NODES, patch->coupling[i][0], (share - 1) * own[k], FLUX[f][f][k][i]);
          add_scaled(NODES, patch->coupling[i][1 + f], share * size / volume * far[k],
                     FLUX[f][opposite][k][i]);
        }
    } else if (lower[1 + f] > 0) {
      for (int i = 0; i < MODES; i++) {
        add_scaled(MODES, a[i], lower[1 + f], FACET_MASS[f][i]);
        add_scaled(NODES, patch->coupling[i][0], lower[1 + f], NODAL_FACET_MASS[f][i]);
      }
    }
  }

  /* At the boundary, the padding of the smaller space becomes modes that are zero. */
  double basis[MODES][MODES];
  for (int i = 0; i < MODES; i++)
    for (int j = 0; j < MODES; j++) basis[i][j] = all->restrictions[kind][j][i];
  if (kind) {
    double product[MODES][MODES];
    for (int i = 0; i < MODES; i++)
      for (int j = 0; j < MODES; j++) product[i][j] = inner(MODES, basis[i], a[j]);
    for (int i = 0; i < MODES; i++)
      for (int j = 0; j <= i; j++) a[i][j] = a[j][i] = inner(MODES, product[i], basis[j]);
  }
  for (int i = 0; i < MODES; i++)
    for (int j = 0; j < MODES; j++) {
      stiffness[i][j][lane] = a[i][j];
      modes[i][j][lane] = basis[i][j];
    }
}

/* Returns the coefficient of one mode in the sum over all terms. */
static inline double coefficient(const Arrays *all, const Patch *patch, double mu,
                                 const double mode[MODES], double load)
{
  /* Cubic interpolation in log(mu), between the middle two of four rows. */
  const int count = all->count, width = 2 * count + 1;
  const double place = fmin(fmax((log(mu) - all->first) * all->density, 1), all->rows - 3);
  const int row = (int)place;
  const double t = place - row, *near = all->table + (size_t)(row - 1) * width;
  const double w0 = -t * (t - 1) * (t - 2) / 6, w1 = (t + 1) * (t - 1) * (t - 2) / 2;
  const double w2 = -(t + 1) * t * (t - 2) / 2, w3 = (t + 1) * t * (t - 1) / 6;
#define LOOK_UP(j) \
  (w0 * near[j] + w1 * near[width + (j)] + w2 * near[2 * width + (j)] + w3 * near[3 * width + (j)])

  double mass[NODES] = {0}, stiffness[FACETS + 1][NODES] = {{0}};
  for (int i = 0; i < MODES; i++) {
    add_scaled(NODES, mass, mode[i], NODAL_MASS[i]);
    add_scaled((FACETS + 1) * NODES, (double *)stiffness, mode[i], (double *)patch->coupling[i]);
  }
  double value = LOOK_UP(2 * count) * load;
  for (int start = 0; start < count; start += LANES) {
    Lanes mass_residuals = {0}, stiffness_residuals = {0};
    for (int f = 0; f <= FACETS; f++)
      for (int n = 0; n < NODES; n++) {
        Lanes values;
        memcpy(&values, all->vectors + (size_t)all->nodes[patch->cells[f]][n] * count + start,
               sizeof values);
        stiffness_residuals += stiffness[f][n] * values;
        if (f == 0) mass_residuals += mass[n] * values;
      }
    EACH_LANE value -= mass_residuals[lane] * LOOK_UP(start + lane)
                       + stiffness_residuals[lane] * LOOK_UP(count + start + lane);
  }
  return value;
}

/* Whole arrays come as addresses, since their sizes must stay out of the compiled code.
 * The number of vectors is a multiple of LANES. */
static void bank_weiser(double *errors, const double *moments, const int32_t *links,
                        const double *lower, const double *layout, uintptr_t nodes,
                        uintptr_t metrics, uintptr_t volumes, uintptr_t restrictions,
                        uintptr_t vectors, uintptr_t table)
{
  const Arrays all = {(const void *)nodes,   (const void *)metrics,
                      (const void *)volumes, (const void *)restrictions,
                      (const void *)vectors, (const void *)table,
                      (int)layout[0],        (int)layout[1],
                      layout[2],             layout[3]};
  Patch patches[LANES];
  Lanes a[MODES][MODES], modes[MODES][MODES];
  EACH_LANE set_up(&all, links + lane * (FACETS + 2), lower + lane * (FACETS + 1), patches + lane,
                   lane, a, modes);
  diagonalise(a, modes);

  EACH_LANE {
    const Patch *patch = patches + lane;
    double load[MODES], mode[MODES], sum[MODES] = {0}, *error = errors + lane * FINE_NODES;
    for (int i = 0; i < MODES; i++)
      load[i] = inner(FINE_NODES, BASIS[i], moments + lane * FINE_NODES) / all.volumes[patch->cells[0]];
    for (int m = 0; m < MODES; m++) {
      if (a[m][m][lane] <= 0) continue;
      for (int i = 0; i < MODES; i++) mode[i] = modes[m][i][lane];
      add_scaled(MODES, sum, coefficient(&all, patch, a[m][m][lane], mode, inner(MODES, mode, load)), mode);
    }
    for (int n = 0; n < FINE_NODES; n++) error[n] = 0;
    for (int i = 0; i < MODES; i++) add_scaled(FINE_NODES, error, sum[i], BASIS[i]);
  }
}
