"""The descent, which "pss" runs once and "rpss" again and again.

It moves one simplex through these phases, a file each, until it is sure of a minimum:

- `survey` lays the simplex along the axes, and stretches any edge that `fun` does not feel.
- `pair` measures two points along each edge: to learn the scales at first, and later in noise.
- `probe` shrinks the simplex until it measures a gradient, and moves it downhill by a
  `line_search`. Its shape learns the curvature, in `model`. This converges on smooth functions.
- `check` tests that model against the function, and `cross` tests it between the edges.
- `noise` reads how rough `fun` is, when the model has disappointed, and widens the probes to suit.
- `crawl` is the parametric simplex search itself. It takes over at kinks, walls and steps, and
  ends in a `verdict`.

`tick` takes in values as they come, and `regroup` passes from one phase to the next.
`restartable` offers all this to the driver of restarts.
"""
