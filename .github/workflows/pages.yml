# Fetches the public data, builds the book and publishes it to GitHub Pages.
# This workflow has not been run. Set the repository's Pages source to "GitHub Actions" first.
name: Publish the book

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: pages

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/cache@v4
        with:
          path: data/raw
          key: data-${{ hashFiles('fee_econ/data/download.py') }}
      - run: pip install --no-cache-dir --constraint constraints.txt .
      - name: Fetch the data
        run: for name in talabat lyft glove; do fee-econ data fetch "$name"; done
      - name: Build the book
        run: fee-econ book --data data/raw --out site && rm -r site/.fee-econ
      - uses: actions/upload-pages-artifact@v3
        with:
          path: site

  deploy:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.publish.outputs.page_url }}
    steps:
      - id: publish
        uses: actions/deploy-pages@v4
