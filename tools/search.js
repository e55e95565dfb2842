// Fills the search page from scripts alone, so that it works when the site is opened as files.
(function () {
  const results = document.getElementById("mkdocs-search-results");
  if (!results) return;
  const load = (name) => new Promise((onload) => {
    document.head.append(Object.assign(document.createElement("script"), { src: `search/${name}`, onload }));
  });
  const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

  Promise.all([load("lunr.js"), load("index.js")]).then(() => {
    lunr.tokenizer.separator = /[^\p{L}\p{N}_]+/u;
    const index = lunr(function () {
      this.field("title", { boost: 10 });
      this.field("text");
      searchIndex.docs.forEach((page, id) => this.add({ ...page, id }));
    });
    const box = document.getElementById("mkdocs-search-query");
    const show = () => {
      const found = index.query((query) => query.term(lunr.tokenizer(box.value))).slice(0, 30);
      results.replaceChildren(...found.map(({ ref }) => {
        const { location, title, text } = searchIndex.docs[ref];
        const [article, heading] = [element("article"), element("h3")];
        heading.append(element("a", { href: location, textContent: title }));
        article.append(heading, element("p", { textContent: text.slice(0, 200) }));
        return article;
      }));
      if (!found.length) results.textContent = "No results.";
    };
    box.value = new URLSearchParams(window.location.search).get("q") || "";
    box.addEventListener("input", show);
    show();
  });
})();
