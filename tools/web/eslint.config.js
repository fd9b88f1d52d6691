import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: [".tools/", "bin/", "dist/"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "prefer-const": "error" } },
  { files: ["internal/console/**"], languageOptions: { globals: globals.browser } },
  { files: ["e2e/browser/**"], languageOptions: { globals: { ...globals.node, document: "readonly" } } },
];
