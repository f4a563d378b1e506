import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, it } from "vitest";
import { sandbox, shellQuote, succeeded } from "./support/cli.js";
import { unmountAtEnd } from "./support/mount.js";
import { needFuse } from "./support/tools.js";

const ROOT = fileURLToPath(new URL("..", import.meta.url));
const readme = readFileSync(join(ROOT, "README.md"), "utf8");
const examples = (language) =>
  [...readme.matchAll(/```(\w+)\n(.*?)```/gs)].filter((m) => m[1] === language).map((m) => m[2]);

describe("the README", () => {
  it("has shell examples that work", async (context) => {
    needFuse(context);
    const box = sandbox();
    unmountAtEnd(box, box.path("vault"));
    unmountAtEnd(box, box.path("work"));
    // The first example is meant for the checkout's own folder, which a test keeps clean.
    const elsewhere = `npm() { command npm --silent --prefix ${shellQuote(ROOT)} "$@"; }\nnpx() { "$@"; }`;
    const proof = "echo 'a passphrase' | bsfs cat vault.bsfs /note.txt";
    const output = await box.sh([elsewhere, ...examples("sh"), proof].join("\n"), {
      input: "a passphrase\n",
    });
    expect(output).toMatch(/^draft\n(.*\n)*final\n(.*\n)*hello\n$/m);
  });

  it("has a library example that works", async () => {
    const box = sandbox();
    mkdirSync(box.path("node_modules"));
    symlinkSync(ROOT, box.path("node_modules", "bsfs"));
    writeFileSync(box.path("example.mjs"), examples("js").join("\n"));
    const output = await succeeded(box.start(process.execPath, ["example.mjs"]).outcome);
    expect(output).toBe("atomic, and durable when this resolves\n");
  });

  it("lists every page of the docs, and no link in them leads nowhere", () => {
    const pages = readdirSync(join(ROOT, "docs"))
      .filter((name) => name.endsWith(".md"))
      .map((name) => `docs/${name}`);
    expect(pages.filter((page) => !readme.includes(`](${page})`))).toEqual([]);
    const broken = ["README.md", ...pages].flatMap((page) =>
      [...readFileSync(join(ROOT, page), "utf8").matchAll(/\]\((?!https?:)([^)#]+)/g)]
        .map(([, target]) => join(dirname(page), target))
        .filter((target) => !existsSync(join(ROOT, target))),
    );
    expect(broken).toEqual([]);
  });
});
