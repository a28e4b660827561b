title: What fee should a platform charge?
author: the fee_econ contributors
copyright: "2026"
only_build_toc_files: true

# Papermill has run the notebooks by the time Jupyter Book sees them.
execute:
  execute_notebooks: "off"

bibtex_bibfiles:
  - references.bib

parse:
  myst_enable_extensions: [amsmath, colon_fence, dollarmath]

sphinx:
  config:
    # In full, to leave out sphinx_thebe: it is not used, and its script fails on every page.
    extensions:
      - sphinx_togglebutton
      - sphinx_copybutton
      - myst_nb
      - jupyter_book
      - sphinx_comments
      - sphinx_external_toc
      - sphinx_design
      - sphinx_book_theme
      - sphinxcontrib.bibtex
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinx-mathjax-offline
    autodoc_default_options:
      members: true
      exclude-members: set_fit_request, set_score_request
    autodoc_member_order: bysource
    autodoc_typehints: none
    napoleon_use_param: false
    napoleon_attr_annotations: false
    napoleon_custom_sections: [[Attributes, params_style]]
    napoleon_use_rtype: false
    toc_object_entries_show_parents: hide
    bibtex_reference_style: author_year
    default_role: code
    myst_heading_anchors: 3
    nb_render_markdown_format: myst
    nb_merge_streams: true
    html_copy_source: false
    # Summaries are fetched, which a browser refuses to do from file://.
    html_show_search_summary: false
    html_theme_options:
      navbar_persistent: []
      use_download_button: false
      home_page_in_toc: true
      search_bar_text: Search this book
