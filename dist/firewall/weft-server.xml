<?xml version="1.0" encoding="utf-8"?>
<service>
  <short>weft server</short>
  <description>The API that hosts and operators of a weft cluster call, and the store that its servers share.</description>
  <port protocol="tcp" port="7460"/>
  <port protocol="tcp" port="7461"/>
</service>
