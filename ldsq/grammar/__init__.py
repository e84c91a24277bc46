"""The Lark grammar and the editor grammars."""
