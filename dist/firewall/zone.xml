<?xml version="1.0" encoding="utf-8"?>
<zone target="ACCEPT">
  <short>weft guests</short>
  <description>Forwards guests' traffic to the outside. Weft's own rules keep it from the host.</description>
  <interface name="weft-out"/>
</zone>
