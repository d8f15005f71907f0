const { configs } = require("@eslint/js");
const globals = require("globals");

module.exports = [
  { ignores: ["target/"] },
  configs.recommended,
  { files: ["**/*.js"], languageOptions: { globals: { ...globals.browser, ...globals.serviceworker } } },
  { files: ["**/*.cjs"], languageOptions: { globals: globals.node } },
];
