"""The HTML report on results folders, and the diagram of `follow`.

`build` puts the page together from sections, which are in `summary`, `studies`, `runs` and
`solutions`. A section is a function from the `page.Page` to a list of its elements.
"""
