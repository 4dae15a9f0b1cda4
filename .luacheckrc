std = "min"
max_line_length = 120
read_globals = {
  "base", "ByteArray", "Dissector", "DissectorTable", "expert", "Field", "Proto", "ProtoExpert", "ProtoField",
  "register_postdissector",
}
