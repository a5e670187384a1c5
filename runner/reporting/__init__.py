"""The HTML report on results folders or on `Results`, and the diagram of `follow`.

`build` puts the page together from sections, each a list of `elements`. Those about answers are in
`scenarios`, and read a `study.Study` in memory, which `stored_studies` makes from a folder. Those
about the solver are in `summary`, `runs` and `solutions`, and query a folder through `page.Page`;
`folders` chooses among them.
"""
