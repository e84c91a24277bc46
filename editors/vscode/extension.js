const { workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = () => {
  const command = workspace.getConfiguration("ldsq").get("command");
  client = new LanguageClient(
    "ldsq",
    { command, args: ["lsp"] },
    { documentSelector: [{ language: "ldsq" }] },
  );
  return client.start();
};

exports.deactivate = () => client?.stop();
