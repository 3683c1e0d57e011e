"""Writes diagnostics.md from the explanations that `netc explain` prints."""

import textwrap
from pathlib import Path

from netc.grammar.codes import Code

OPENING = """\
# Diagnostics

`netc check` lists every fault at once, up to 50. An error (E) makes a model unusable; a warning (W)
marks a likely slip. In Python, errors raise `netc.ModelError`, and `model.warnings` has the rest.

```faulty
# slip.net
states
  S = 99, I = 1
parameters
  beta = 0.3
transitions
  S -> I | bta * S * I
```

```console
$ netc check slip.net
slip.net:6:12: error[E201]: unknown name 'bta'
      S -> I | bta * S * I
               ^
    help: did you mean 'beta'?
slip.net: not usable; 1 error, 0 warnings
```
"""

if __name__ == "__main__":
    wrap = textwrap.TextWrapper(100, break_on_hyphens=False).fill
    entries = (f"\n### {kind.code}: {kind.title}\n\n{wrap(kind.explanation)}\n" for kind in Code)
    Path(__file__).with_name("diagnostics.md").write_text(OPENING + "".join(entries), "utf-8")
